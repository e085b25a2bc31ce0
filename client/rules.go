package client

import (
	"context"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/rules"
)

// SetRules changes the rules of a running deployment, and returns the old and the new ones. Edit is given the
// present rules, and is called again if another change comes between. When SetRules returns nil, every
// later request is decided by the new rules. It needs an operator's permissions.
//
// A change that [config.Rules.CheckChange] refuses changes nothing, nor does one while a worker of an earlier
// release is a member. Once the rules have been changed, such workers cannot join. To make
// a deployment by cell mobile as --mobile would, take the three fields from [config.MobileRules].
func (c *Client) SetRules(ctx context.Context, edit func(*config.Rules)) (before, after config.Rules, err error) {
	return rules.Set(ctx, c.bus, func(r *config.Rules) error {
		edit(r)
		return nil
	})
}
