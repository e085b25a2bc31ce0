package bus

import (
	"context"
	"errors"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// query picks one stored message, which only the stream's leader may give. The client
// library's own call may be answered by a replica that is behind, and it decodes a
// large payload even when only the header is wanted.
//
// The reply holds the payload, so this is not for arrivals: see [Bus.FetchableBytes].
type query struct {
	StreamSeq uint64    `json:"seq,omitzero"`
	Last      string    `json:"last_by_subj,omitzero"`
	Next      string    `json:"next_by_subj,omitzero"`
	Since     time.Time `json:"start_time,omitzero"`
}

// storedMessage is a message as the JetStream API describes it.
type storedMessage struct {
	Subject   string    `json:"subject"`
	StreamSeq uint64    `json:"seq"`
	Time      time.Time `json:"time"`
	Header    []byte    `json:"hdrs"`
	Data      payload   `json:"data"`
}

// payload decodes a message's data only if it is wanted, and skips it otherwise.
type payload struct {
	wanted bool
	data   []byte
}

// UnmarshalJSONFrom implements [json.UnmarshalerFrom].
func (p *payload) UnmarshalJSONFrom(d *jsontext.Decoder) error {
	if !p.wanted {
		return d.SkipValue()
	}
	return json.UnmarshalDecode(d, &p.data)
}

// Last returns a subject's last message, which is zero if there is none.
func (s *Stream) Last(ctx context.Context, subject string) (Message, error) {
	return s.get(ctx, query{Last: subject}, true)
}

// Next returns a subject's first message from streamSeq on, which is zero if there is none.
func (s *Stream) Next(ctx context.Context, subject string, streamSeq uint64) (Message, error) {
	return s.get(ctx, query{Next: subject, StreamSeq: streamSeq}, true)
}

// NextSince returns a subject's first message that was stored at t or later, which is zero if there is none.
func (s *Stream) NextSince(ctx context.Context, subject string, t time.Time) (Message, error) {
	return s.get(ctx, query{Next: subject, Since: t.UTC()}, true)
}

// HeaderAfter returns a subject's first message after an offset, without its payload. It goes by the offset's
// time if that has no stream sequence.
func (s *Stream) HeaderAfter(ctx context.Context, subject string, after Offset) (Message, error) {
	if after.StreamSeq == 0 && after.Time > 0 {
		return s.get(ctx, query{Next: subject, Since: time.Unix(0, after.Time+1).UTC()}, false)
	}
	return s.get(ctx, query{Next: subject, StreamSeq: after.StreamSeq + 1}, false)
}

func (s *Stream) get(ctx context.Context, q query, withData bool) (Message, error) {
	var reply struct {
		apiReply
		Message storedMessage `json:"message"`
	}
	stored := &reply.Message
	stored.Data.wanted = withData
	err := s.bus.call(ctx, "STREAM.MSG.GET."+s.name, q, &reply)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return Message{}, nil
	} else if err != nil {
		return Message{}, s.explain(err)
	}
	header, _ := nats.DecodeHeadersMsg(stored.Header) // nil if there is none, or if it cannot be parsed
	return Message{offsetOf(stored.StreamSeq, stored.Time, stored.Subject), header, stored.Data.data}, nil
}

// LastOwn returns a subject's last message that is not foreign, which is zero if there
// is none, and the stream sequence of its very last one.
func (s *Stream) LastOwn(
	ctx context.Context, subject string, isForeign func(Message) bool,
) (own Message, last uint64, err error) {
	return s.lastOwn(ctx, subject, true, isForeign)
}

// LastOwnHeader is LastOwn for a caller that does not need the payload.
func (s *Stream) LastOwnHeader(
	ctx context.Context, subject string, isForeign func(Message) bool,
) (own Message, last uint64, err error) {
	return s.lastOwn(ctx, subject, false, isForeign)
}

func (s *Stream) lastOwn(
	ctx context.Context, subject string, withData bool, isForeign func(Message) bool,
) (own Message, last uint64, err error) {
	newest, err := s.get(ctx, query{Last: subject}, withData)
	if err != nil || newest.StreamSeq == 0 || !isForeign(newest) {
		return newest, newest.StreamSeq, err
	}
	s.bus.NoteForeign(newest)
	// A stream cannot be read backwards, so read ever longer stretches before the last.
	for end, length := newest.StreamSeq, uint64(256); err == nil && own.StreamSeq == 0 && end > 1; length *= 16 {
		start := end - min(length, end-1)
		err = s.Scan(ctx, subject, start, end-1, func(m Message) error {
			if !isForeign(m) {
				own = m
			}
			return nil
		})
		end = start
	}
	if err != nil {
		return Message{}, 0, err
	}
	return own, newest.StreamSeq, nil
}
