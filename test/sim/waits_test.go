package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

// waits holds the longest waits of calls, by the label of the fault that they met.
type waits map[string]wait

type wait struct {
	faults int
	alone  time.Duration // of the calls that met no other fault
	mended time.Duration // what such a call still waited after the fault's end
	any    time.Duration
}

// aftermath is how long after its end a fault may still be the cause of a wait.
const aftermath = 5 * time.Second

func (f fault) touches(c *call) bool { return f.at <= c.ended && c.began <= f.end()+aftermath }

func (all waits) add(faults []fault, calls []*call) {
	for _, f := range faults {
		longest := all[f.label()]
		longest.faults++
		for _, c := range calls {
			if !f.touches(c) {
				continue
			}
			longest.any = max(longest.any, c.wait())
			if !slices.ContainsFunc(faults, func(other fault) bool { return other != f && other.touches(c) }) {
				longest.alone = max(longest.alone, c.wait())
				longest.mended = max(longest.mended, c.ended-max(c.began, f.end()))
			}
		}
		all[f.label()] = longest
	}
}

func (all waits) String() string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "longest wait of a call, in seconds\tfaults\talone\tof that, after its end\tbeside others")
	for _, label := range slices.Sorted(maps.Keys(all)) {
		w := all[label]
		fmt.Fprintf(table, "%s\t%d\t%.2f\t%.2f\t%.2f\n",
			label, w.faults, w.alone.Seconds(), w.mended.Seconds(), w.any.Seconds())
	}
	table.Flush()
	return text.String()
}
