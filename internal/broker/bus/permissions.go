package bus

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"
)

// Watch tells whether the server has denied a request. Such a request only times out, and the
// connection keeps only its latest error, for ever. So an error counts only if it is new, and names the subject.
type Watch struct {
	conn   *nats.Conn
	before error
}

// Watch must be called before the request is sent.
func (b *Bus) Watch() Watch { return Watch{b.Conn, b.Conn.LastError()} }

// Denial returns the server's refusal of a subject that holds some text, or nil.
func (w Watch) Denial(subject string) error {
	err := w.conn.LastError()
	if !errors.Is(err, nats.ErrPermissionViolation) {
		return nil
	}
	// All requests share one subscription for their replies, so its refusal lasts.
	inbox := `Subscription to "` + cmp.Or(w.conn.Opts.InboxPrefix, "_INBOX") + "."
	if strings.Contains(err.Error(), inbox) || (!errors.Is(err, w.before) && strings.Contains(err.Error(), subject)) {
		return err
	}
	return nil
}

// OrDenial returns the denial of a subject in the place of a request's error, if there are both.
func (w Watch) OrDenial(subject string, err error) error {
	if err == nil {
		return nil
	}
	return cmp.Or(w.Denial(subject), err)
}

// CheckPermission publishes or subscribes to a subject by the given function, and waits for the server's verdict.
func (b *Bus) CheckPermission(ctx context.Context, subject string, use func() error) error {
	permissions := b.Watch()
	if err := use(); err != nil {
		return err
	}
	if err := b.Ping(ctx); err != nil {
		return err
	}
	return permissions.Denial(subject)
}

// CheckAPI learns at once whether a part of the JetStream API is denied. A request would only time out.
func (b *Bus) CheckAPI(ctx context.Context, api string) error {
	return b.CheckPermission(ctx, api, func() error {
		return b.Conn.PublishRequest(b.apiPrefix()+api, b.Conn.NewInbox(), nil)
	})
}

// MayReplyTo reports whether a worker may publish to a reply address. The caller
// chooses that, and could otherwise write with the worker's permissions: to the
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
