package codec

import (
	"errors"
	"fmt"
	"time"
)

// DecodeEvents appends the events of a payload to dst. It ignores keys that it
// does not know.
func DecodeEvents(dst []Event, payload []byte) ([]Event, error) {
	f := &fields{scanner: newScanner(payload)}
	out, err := f.events(dst)
	if err != nil {
		return dst, fmt.Errorf("decode events: %w", err)
	}
	return out, nil
}

func (f *fields) events(dst []Event) ([]Event, error) {
	var root token
	if err := f.next(&root); err != nil {
		return nil, err
	}
	if root.kind != arrayToken {
		return nil, errors.New("the payload is not an array")
	}
	for f.more(&root) {
		if err := f.next(&f.value); err != nil {
			return nil, err
		}
		if f.value.kind != mapToken {
			return nil, errors.New("an event is not a map")
		}
		dst = append(dst, Event{})
		e := &dst[len(dst)-1]
		if err := f.event(e); err != nil {
			return nil, err
		}
		if e.Kind == "" || e.Seq == 0 {
			return nil, errors.New("an event lacks its kind or its seq")
		}
	}
	return dst, f.end()
}

func (f *fields) event(e *Event) error {
	t := &f.value
	hasBin := false
	f.begin(t)
	for f.advance() {
		ok := t.kind == stringToken
		isNumber, isNatural := t.kind == intToken || t.kind == floatToken, t.isNatural()
		switch f.key {
		case "kind":
			e.Kind = Kind(t.text)
		case "id":
			e.ID = t.text
		case "cell":
			e.Cell = t.text
		case "reason":
			e.Reason = Reason(t.text)
		case "cause":
			e.Cause = Cause(t.text)
		case "detail":
			e.Detail = t.text
		case "seq":
			e.Seq, ok = t.natural, isNatural
		case "ref":
			e.Ref, ok = t.natural, isNatural
		case "arrival":
			e.Arrival, ok = t.natural, isNatural
		case "index":
			e.Index, ok = int(t.natural), isNatural
		case "bin":
			e.Bin, ok, hasBin = int(t.natural), isNatural, true
		case "from_bin":
			e.FromBin, ok = int(t.natural), isNatural
		case "expires_ms":
			e.ExpiresMs, ok = int64(t.natural), isNatural
		case "item_seq":
			e.ItemSeq, ok = t.natural, isNatural
		case "at_ms":
			e.AtMs, ok = int64(t.natural), isNatural
		case "time":
			e.Time, _ = time.Parse(time.RFC3339, t.text) // any other value is somebody else's key
		case "op":
			if t.text == Release.String() {
				e.Op = Release
			}
		case "max_bins":
			e.MaxBins, ok = Some(int(t.natural)), isNatural
		case "class":
			e.Class, ok = Some(int(t.number)), t.kind == intToken
		case "w":
			e.W, ok = t.number, isNumber
		case "f":
			e.F, ok = t.number, isNumber
		default:
			ok = true
		}
		if !ok {
			return fmt.Errorf("an event's %s has the wrong type", f.key)
		}
	}
	e.HasBin = hasBin && e.Kind == Rejected
	return f.err
}
