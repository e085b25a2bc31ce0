package codec

import (
	"errors"
	"fmt"
	"math"
	"strconv"
)

// DecodeRequests appends one record to dst for each request of a payload. A
// payload that cannot be parsed yields a single record that says why. The
// records are fully checked only once [Classifier.Classify] has seen them.
func DecodeRequests(dst []Record, payload []byte) []Record {
	f := &fields{scanner: newScanner(payload)}
	out, err := f.requests(dst)
	if err == nil {
		err = f.end()
	}
	switch {
	case len(payload) == 0:
		return append(dst, Record{Reason: Malformed, Detail: "the payload is empty"})
	case errors.Is(err, errTooMany):
		return append(dst, Record{Reason: TooLarge, Detail: err.Error()})
	case err != nil:
		return append(dst, Record{Reason: Malformed, Detail: err.Error()})
	}
	return out
}

var errTooMany = fmt.Errorf("the payload has more than %d records", MaxRecords)

func (f *fields) requests(dst []Record) ([]Record, error) {
	var root token
	if err := f.next(&root); err != nil {
		return nil, err
	}
	if root.kind != arrayToken {
		f.value = root
		dst = append(dst, Record{})
		return dst, f.request(&dst[len(dst)-1])
	}
	for count := 0; f.more(&root); count++ {
		if count == MaxRecords {
			return nil, errTooMany
		}
		if err := f.next(&f.value); err != nil {
			return nil, err
		}
		dst = append(dst, Record{})
		if err := f.request(&dst[len(dst)-1]); err != nil {
			return nil, err
		}
	}
	return dst, nil
}

// request reads the record whose first token is f.value.
func (f *fields) request(r *Record) error {
	t := &f.value
	if t.kind != mapToken {
		depth, err := skip(f.scanner, t)
		r.reject(Malformed, "a record must be a map")
		r.checkDepth(depth)
		return err
	}
	f.begin(t)
	for f.advance() {
		switch f.key {
		case "id":
			r.ID = r.text(f.key, t)
		case "cell":
			r.Cell = r.text(f.key, t)
		case "op":
			r.op(t)
		case "w":
			r.W = r.positive(f.key, t)
		case "f":
			r.F = r.positive(f.key, t)
		case "signal_dbm":
			r.SignalDBm = r.number(f.key, t)
		case "min_snr_db":
			r.MinSNRDB = r.number(f.key, t)
		case "noise_dbm":
			r.NoiseDBm = r.number(f.key, t)
		case "class":
			r.class(t)
		case "ref":
			r.ref(t)
		case "max_bins":
			r.MaxBins = budget(t)
		}
	}
	r.checkDepth(1 + f.depth)
	return f.err
}

func (r *Record) checkDepth(depth int) {
	if depth > MaxDepth {
		r.reject(TooLarge, fmt.Sprintf("the record nests deeper than %d levels", MaxDepth))
	}
}

func (r *Record) text(key string, t *token) string {
	switch {
	case t.isNatural():
		return strconv.FormatUint(t.natural, 10)
	case t.kind == intToken && t.negative:
		return strconv.FormatInt(int64(t.natural), 10)
	case t.kind != intToken && t.kind != stringToken:
		r.reject(Invalid, key+" must be a string or an integer")
		return ""
	}
	return t.text
}

func (r *Record) op(t *token) {
	switch {
	case t.kind == stringToken && t.text == "assign":
		r.Op = Assign
	case t.kind == stringToken && t.text == "release":
		r.Op = Release
	case t.kind == stringToken && t.text == "update":
		r.Op = Update
	default:
		r.reject(Invalid, `op must be "assign", "update" or "release"`)
	}
}

func (r *Record) number(key string, t *token) Optional[float64] {
	switch {
	case t.kind != intToken && t.kind != floatToken:
		r.reject(Invalid, key+" must be a number")
	case math.IsNaN(t.number) || math.IsInf(t.number, 0):
		r.reject(Invalid, key+" must be finite")
	default:
		return Some(t.number)
	}
	return Optional[float64]{}
}

func (r *Record) positive(key string, t *token) float64 {
	n := r.number(key, t)
	if n.Set && n.Value <= 0 {
		r.reject(Invalid, fmt.Sprintf("%s is %g but must be positive", key, n.Value))
	}
	return n.Value
}

func (r *Record) class(t *token) {
	if n := r.number("class", t); n.Value != math.Trunc(n.Value) {
		r.reject(Invalid, "class must be a whole number")
	} else if n.Set {
		// Past 32 bits it is out of range all the same.
		r.Class = Some(int(min(max(n.Value, math.MinInt32), math.MaxInt32)))
	}
}

// budget returns -1 for a value that is no budget. Only the classifier knows
// whether that is a fault, or the key is to be ignored.
func budget(t *token) Optional[int] {
	if (t.kind != intToken && t.kind != floatToken) || t.number < 0 || t.number != math.Trunc(t.number) {
		return Some(-1)
	}
	return Some(int(min(t.number, math.MaxInt32)))
}

func (r *Record) ref(t *token) {
	switch {
	case t.isNatural():
		r.Ref = t.natural
	case t.kind == floatToken && t.number >= 0 && t.number <= 1<<53 && t.number == math.Trunc(t.number):
		r.Ref = uint64(t.number)
	default:
		r.reject(Invalid, "ref must be a whole number from 0 to 2^64-1")
	}
}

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
			e.Bin, ok = int(t.natural), isNatural
		case "from_bin":
			e.FromBin, ok = int(t.natural), isNatural
		case "expires_ms":
			e.ExpiresMs, ok = int64(t.natural), isNatural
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
	return f.err
}
