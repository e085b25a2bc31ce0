package config_test

import (
	"fmt"

	"github.com/fragpack/fragpack/config"
)

// Start from a set of defaults, change what you need, and validate the result.
func Example() {
	rules := config.MobileRules()
	rules.MaxBins = 16
	fmt.Println(rules.ClassifyBy, rules.Policy, rules.Validate())

	next := rules
	next.ClassCount = 64
	fmt.Println(rules.CheckChange(next))
	// Output:
	// cell least-waste <nil>
	// this change needs a new namespace: class-count cannot go from 16 to 64, since that would change an item's class
}
