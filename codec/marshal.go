package codec

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/vmihailenco/msgpack/v5"
)

// These methods give encoding/json and vmihailenco/msgpack the wire's own form.

// The first release had no such methods, so what its users saved has Go's field names.
type (
	namedRequest Request
	namedEvent   Event
)

func hasGoNames(data []byte) bool {
	var keys struct {
		ID   *string `json:"ID"`
		Cell *string `json:"Cell"`
	}
	return bytes.Contains(data, []byte(`"Cell"`)) && json.Unmarshal(data, &keys) == nil &&
		keys.ID != nil && keys.Cell != nil
}

func marshal(format Format, write func(*writer)) ([]byte, error) {
	w := &writer{json: format == JSON}
	w.msgpack = msgpack.NewEncoder(&w.buf)
	write(w)
	return w.buf, nil
}

// unmarshal reads one map. A null leaves the target as it is, as the libraries do.
func unmarshal(data []byte, what string, read func(*fields) error) error {
	f := &fields{scanner: newScanner(data)}
	err := f.next(&f.value)
	switch {
	case err != nil, f.value.kind == nullToken:
	case f.value.kind != mapToken:
		err = errors.New("it is not a map")
	default:
		err = read(f)
	}
	if err = cmp.Or(err, f.end()); err != nil {
		return fmt.Errorf("decode %s: %w", what, err)
	}
	return nil
}

// MarshalJSON implements [encoding/json.Marshaler].
func (r Request) MarshalJSON() ([]byte, error) {
	return marshal(JSON, func(w *writer) { w.request(&r) })
}

// MarshalMsgpack implements [msgpack.Marshaler].
func (r Request) MarshalMsgpack() ([]byte, error) {
	return marshal(MessagePack, func(w *writer) { w.request(&r) })
}

// UnmarshalJSON implements [encoding/json.Unmarshaler]. It fails on a field that
// cannot be read, such as a weight that is text or is negative.
func (r *Request) UnmarshalJSON(data []byte) error {
	if hasGoNames(data) {
		return json.Unmarshal(data, (*namedRequest)(r))
	}
	return unmarshal(data, "a request", func(f *fields) error {
		var record Record
		if err := f.request(&record); err != nil {
			return err
		}
		if record.Reason != "" {
			return errors.New(record.Detail)
		}
		*r = record.Request
		return nil
	})
}

// UnmarshalMsgpack implements [msgpack.Unmarshaler], as UnmarshalJSON does.
func (r *Request) UnmarshalMsgpack(data []byte) error { return r.UnmarshalJSON(data) } // it reads either format

// MarshalJSON implements [encoding/json.Marshaler].
func (e Event) MarshalJSON() ([]byte, error) { return e.AppendJSON(nil), nil }

// MarshalMsgpack implements [msgpack.Marshaler].
func (e Event) MarshalMsgpack() ([]byte, error) {
	return marshal(MessagePack, func(w *writer) { w.event(&e) })
}

// UnmarshalJSON implements [encoding/json.Unmarshaler].
func (e *Event) UnmarshalJSON(data []byte) error {
	if hasGoNames(data) {
		return json.Unmarshal(data, (*namedEvent)(e))
	}
	return unmarshal(data, "an event", func(f *fields) error {
		*e = Event{}
		return f.event(e)
	})
}

// UnmarshalMsgpack implements [msgpack.Unmarshaler].
func (e *Event) UnmarshalMsgpack(data []byte) error { return e.UnmarshalJSON(data) }

// A Record has methods of its own, or those of its Request would drop its fault.
type recordFields struct {
	Request Request `json:"request" msgpack:"request"`
	Reason  Reason  `json:"reason,omitempty" msgpack:"reason,omitempty"`
	Detail  string  `json:"detail,omitempty" msgpack:"detail,omitempty"`
}

// MarshalJSON implements [encoding/json.Marshaler].
func (r Record) MarshalJSON() ([]byte, error) {
	return json.Marshal(recordFields{r.Request, r.Reason, r.Detail})
}

// MarshalMsgpack implements [msgpack.Marshaler].
func (r Record) MarshalMsgpack() ([]byte, error) {
	return msgpack.Marshal(recordFields{r.Request, r.Reason, r.Detail})
}

// UnmarshalJSON implements [encoding/json.Unmarshaler].
func (r *Record) UnmarshalJSON(data []byte) error {
	var read recordFields
	err := json.Unmarshal(data, &read)
	*r = Record{read.Request, read.Reason, read.Detail}
	return err
}

// UnmarshalMsgpack implements [msgpack.Unmarshaler].
func (r *Record) UnmarshalMsgpack(data []byte) error {
	var read recordFields
	err := msgpack.Unmarshal(data, &read)
	*r = Record{read.Request, read.Reason, read.Detail}
	return err
}
