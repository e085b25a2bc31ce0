package bus

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	jsonv1 "github.com/go-json-experiment/json/v1"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// apiReply is the part that every reply of the JetStream API has.
type apiReply struct {
	Error *jetstream.APIError `json:"error"`
}

func (r *apiReply) failure() error {
	if r.Error == nil {
		return nil
	}
	return r.Error
}

// libraryTypes reads the client library's types, which are written for encoding/json.
var libraryTypes = json.JoinOptions(jsonv1.FormatDurationAsNano(true), jsontext.AllowInvalidUTF8(true))

// apiPrefix returns what the subjects of the JetStream API begin with.
func (b *Bus) apiPrefix() string {
	if b.Domain == "" {
		return jetstream.DefaultAPIPrefix
	}
	return "$JS." + b.Domain + ".API."
}

// HasCode reports whether err is the JetStream API's error with one of the codes.
func HasCode(err error, codes ...jetstream.ErrorCode) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && slices.Contains(codes, api.ErrorCode)
}

// call makes one request of the JetStream API, and decodes the reply.
func (b *Bus) call(ctx context.Context, api string, request query, reply interface{ failure() error }) error {
	data, err := json.Marshal(request)
	if err != nil {
		return err
	}
	permissions := b.Watch()
	m, err := b.request(ctx, b.apiPrefix()+api, data)
	if err != nil {
		return permissions.OrDenial(api, err)
	}
	if err := json.Unmarshal(m.Data, reply, libraryTypes); err != nil {
		return err
	}
	return reply.failure()
}

// exchange is when a request was made, and when its reply came.
type exchange struct{ asked, answered time.Time }

// request waits [Timeout] for a reply. On a narrow link that may be queued behind the large replies to
// requests that were made with it, so the time starts again with each of those.
func (b *Bus) request(ctx context.Context, subject string, data []byte) (*nats.Msg, error) {
	const together = time.Second
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	asked := time.Now()
	watch := time.AfterFunc(Timeout, func() {
		for ctx.Err() == nil {
			last := b.lastExchange.Load()
			if last == nil || last.asked.Sub(asked) > together || time.Since(last.answered) >= Timeout {
				cancel(context.DeadlineExceeded)
				return
			}
			select {
			case <-ctx.Done():
			case <-time.After(Timeout - time.Since(last.answered)):
			}
		}
	})
	defer watch.Stop()
	m, err := b.Conn.RequestWithContext(ctx, subject, data)
	if err == nil {
		b.lastExchange.Store(&exchange{asked, time.Now()})
	} else if errors.Is(context.Cause(ctx), context.DeadlineExceeded) {
		err = context.DeadlineExceeded
	}
	return m, err
}

// IsRefused reports whether a write failed because it expected the wrong last
// sequence. In a cluster that includes another write that is still in flight.
func IsRefused(err error) bool {
	return HasCode(err, jetstream.JSErrCodeStreamWrongLastSequence, jetstream.JSErrCodeStreamWrongLastSequenceConstant)
}

// IsFull reports whether a write was refused for lack of space, in the stream or the account.
func IsFull(err error) bool {
	const accountFull, serverFull, storeFailed = 10002, 10023, 10077
	return HasCode(err, accountFull, serverFull) || (HasCode(err, storeFailed) && strings.Contains(err.Error(), "maximum"))
}
