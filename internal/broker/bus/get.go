package bus

import (
	"context"
	"fmt"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// query picks one stored message. The client library's own call cannot search
// by time, may be answered by a replica that is behind, and spends milliseconds
// on a large frame of which only the label is wanted.
type query struct {
	StreamSeq uint64    `json:"seq,omitzero"`
	Last      string    `json:"last_by_subj,omitzero"`
	Next      string    `json:"next_by_subj,omitzero"`
	Since     time.Time `json:"start_time,omitzero"`
}

// storedMessage is a stored message without its payload.
type storedMessage struct {
	Subject   string    `json:"subject"`
	StreamSeq uint64    `json:"seq"`
	Time      time.Time `json:"time"`
	Header    []byte    `json:"hdrs"`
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

// Next returns a subject's first message from seq on, which is zero if there is none.
func (s *Stream) Next(ctx context.Context, subject string, streamSeq uint64) (Message, error) {
	return s.get(ctx, query{Next: subject, StreamSeq: streamSeq}, true)
}

// At returns the message with the given sequence, which is zero if there is none.
func (s *Stream) At(ctx context.Context, streamSeq uint64) (Message, error) {
	return s.get(ctx, query{StreamSeq: streamSeq}, true)
}

// FirstSince returns the sequence of the first message stored at t or later, or 0 if there is none.
func (s *Stream) FirstSince(ctx context.Context, t time.Time) (uint64, error) {
	m, err := s.get(ctx, query{Next: ">", Since: t.UTC()}, false)
	return m.StreamSeq, err
}

func (s *Stream) get(ctx context.Context, q query, withData bool) (Message, error) {
	m, err := s.ask(ctx, q, withData)
	if err != nil {
		return Message{}, fmt.Errorf("read from %s: %w", s, err)
	}
	return m, nil
}

func (s *Stream) ask(ctx context.Context, q query, withData bool) (m Message, err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	request, err := json.Marshal(q)
	if err != nil {
		return m, err
	}
	reply, err := s.bus.Conn.RequestWithContext(ctx, jetstream.DefaultAPIPrefix+"STREAM.MSG.GET."+s.name, request)
	if err != nil {
		return m, err
	}
	var answer struct {
		Message storedMessage       `json:"message"`
		Error   *jetstream.APIError `json:"error"`
	}
	switch err := json.Unmarshal(reply.Data, &answer); {
	case err != nil:
		return m, err
	case answer.Error != nil && answer.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound:
		return m, nil
	case answer.Error != nil:
		return m, answer.Error
	}
	stored := answer.Message
	m = Message{Offset: Offset{stored.StreamSeq, stored.Time.UnixNano()}, Subject: stored.Subject}
	m.Header, _ = nats.DecodeHeadersMsg(stored.Header) // none, if there are none or a stranger mangled them
	if withData {
		var body struct {
			Message struct {
				Data []byte `json:"data"`
			} `json:"message"`
		}
		err = json.Unmarshal(reply.Data, &body)
		m.Data = body.Message.Data
	}
	return m, err
}
