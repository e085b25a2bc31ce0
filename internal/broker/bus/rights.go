package bus

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
)

// Denial returns the server's refusal of this connection's use of a subject, if
// that is its latest error. A request that is denied only times out.
func (b *Bus) Denial(subject string) error {
	err := b.Conn.LastError()
	if errors.Is(err, nats.ErrPermissionViolation) && strings.Contains(err.Error(), strconv.Quote(subject)) {
		return err
	}
	return nil
}

// CheckRight waits until the server has dealt with all that was sent, and then returns Denial.
func (b *Bus) CheckRight(ctx context.Context, subject string) error {
	if err := b.Ping(ctx); err != nil {
		return err
	}
	return b.Denial(subject)
}

// MayReplyTo reports whether a worker may publish to a reply address. The caller
// chooses that, and could otherwise write with the worker's rights: to the
// subjects of this or another namespace, to a bucket, or to the JetStream API.
func MayReplyTo(address string) bool {
	tokens := strings.Split(address, ".")
	switch {
	case address == "", address[0] == '$', slices.Contains(tokens, "*"), slices.Contains(tokens, ">"):
		return false
	case slices.Contains(tokens, "API"): // JetStream's, as another account exports it
		return false
	}
	return len(tokens) < 2 || (streamsByToken[tokens[1]] == "" && tokens[1] != "owner" && tokens[1] != "ask")
}
