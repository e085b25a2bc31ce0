package bus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/core"
)

// query picks one stored message. The client library's own call is not used: it cannot
// search by time, it may be answered by a replica that is behind, and it decodes a
// large payload even when only the header is wanted.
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

// LastOffset is Last without the payload.
func (s *Stream) LastOffset(ctx context.Context, subject string) (Offset, error) {
	m, err := s.get(ctx, query{Last: subject}, false)
	return m.Offset, err
}

// Next returns a subject's first message from streamSeq on, which is zero if there is none.
func (s *Stream) Next(ctx context.Context, subject string, streamSeq uint64) (Message, error) {
	return s.get(ctx, query{Next: subject, StreamSeq: streamSeq}, true)
}

// At returns the message with the given sequence, which is zero if there is none.
func (s *Stream) At(ctx context.Context, streamSeq uint64) (Message, error) {
	return s.get(ctx, query{StreamSeq: streamSeq}, true)
}

// OffsetAt is At without the payload.
func (s *Stream) OffsetAt(ctx context.Context, streamSeq uint64) (Offset, error) {
	m, err := s.get(ctx, query{StreamSeq: streamSeq}, false)
	return m.Offset, err
}

// CommitSince returns the first commit stored at t or later, which is zero if there is none.
func (s *Stream) CommitSince(ctx context.Context, t time.Time) (core.Commit, error) {
	m, err := s.get(ctx, query{Next: ">", Since: t.UTC()}, false)
	commit, _ := m.Commit() // zero if the message is not a worker's
	return commit, err
}

// FirstSince returns the sequence of the first message stored at t or later, or 0 if there is none.
func (s *Stream) FirstSince(ctx context.Context, t time.Time) (uint64, error) {
	m, err := s.get(ctx, query{Next: ">", Since: t.UTC()}, false)
	return m.StreamSeq, err
}

func (s *Stream) get(ctx context.Context, q query, withData bool) (Message, error) {
	var reply struct {
		apiReply
		Message storedMessage `json:"message"`
	}
	stored := &reply.Message
	stored.Data.wanted = withData
	err := call(ctx, s.bus, "STREAM.MSG.GET."+s.name, q, &reply)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return Message{}, nil
	} else if err != nil {
		return Message{}, fmt.Errorf("read from %s: %w", s, err)
	}
	header, _ := nats.DecodeHeadersMsg(stored.Header) // nil if there is none, or if it cannot be parsed
	return Message{Offset{stored.StreamSeq, stored.Time.UnixNano()}, stored.Subject, header, stored.Data.data}, nil
}
