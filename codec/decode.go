package codec

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/fragpack/fragpack/internal/spelling"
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
	switch packed, _ := f.scanner.(*msgpackScanner); {
	case err != nil && packed != nil && packed.hasRecords:
		return append(dst, Record{
			Reason: Malformed,
			Detail: "the payload uses msgpackr's record extension (0x72); encode it with useRecords: false",
		})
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
		detail := "a record must be a map"
		if _, packed := f.scanner.(*msgpackScanner); packed {
			detail += "; encode structs as maps, not as arrays (in Rust, with rmp_serde::to_vec_named)"
		}
		r.reject(Malformed, detail)
		r.checkDepth(depth)
		return err
	}
	f.begin(t)
	var exact fieldSet
	for f.advance() {
		field := r.set(f.key, t)
		if field == spelling.None {
			f.noteLoose()
		}
		exact |= 1 << field
	}
	if f.loose != nil {
		f.loose.apply(r, exact)
	}
	r.checkDepth(1 + f.depth)
	return f.err
}

// set takes the value of an exact key, and returns its field. That is None for any other key.
func (r *Record) set(key string, t *token) spelling.Field {
	switch key {
	case "id":
		r.ID = r.text(key, t)
		return spelling.ID
	case "cell":
		r.Cell = r.text(key, t)
		return spelling.Cell
	case "op":
		r.op(t)
		return spelling.Op
	case "w":
		r.W = r.positive(key, t)
		return spelling.W
	case "f":
		r.F = r.positive(key, t)
		return spelling.F
	case "signal_dbm":
		r.SignalDBm = r.number(key, t)
		return spelling.Signal
	case "min_snr_db":
		r.MinSNRDB = r.number(key, t)
		return spelling.MinSNR
	case "noise_dbm":
		r.NoiseDBm = r.number(key, t)
		return spelling.Noise
	case "class":
		r.class(t)
		return spelling.Class
	case "ref":
		r.ref(t)
		return spelling.Ref
	case "max_bins":
		r.MaxBins = budget(t)
		return spelling.MaxBins
	case "item_seq":
		r.itemSeq(t)
		return spelling.ItemSeq
	}
	return spelling.None
}

func (r *Record) checkDepth(depth int) {
	if depth > MaxDepth {
		r.reject(TooLarge, fmt.Sprintf("the record nests deeper than %d levels", MaxDepth))
	}
}

func (r *Record) text(key string, t *token) string {
	if t.kind == stringToken { // this much is inlined
		return t.text
	}
	return r.numeral(key, t)
}

// numeral returns the text that a number stands for.
func (r *Record) numeral(key string, t *token) string {
	switch {
	case t.isNatural():
		return strconv.FormatUint(t.natural, 10)
	case t.kind == intToken && t.negative:
		return strconv.FormatInt(int64(t.natural), 10)
	case t.kind == floatToken:
		text, ok := spelling.WholeFloat(t.number)
		if ok && !t.rounded {
			return text
		}
		r.reject(Invalid, key+" must be a string or an integer, and this float has a fraction or may have been rounded")
		return ""
	case t.kind != intToken:
		r.reject(Invalid, key+" must be a string or an integer")
		return ""
	}
	return t.text
}

func (r *Record) op(t *token) {
	if t.kind == stringToken {
		name := strings.ToLower(t.text)
		for op := range Report + 1 {
			if name == op.String() {
				r.Op = op
				return
			}
		}
	}
	if r.Reason == "" {
		r.quirks |= badOp
	}
	r.reject(Invalid, `op must be "assign", "update" or "release"`)
}

func (r *Record) number(key string, t *token) Optional[float64] {
	if (t.kind == floatToken || t.kind == intToken) && math.Abs(t.number) <= math.MaxFloat64 {
		return Optional[float64]{t.number, true}
	}
	r.rejectNumber(key, t)
	return Optional[float64]{}
}

func (r *Record) rejectNumber(key string, t *token) {
	switch {
	case t.kind != intToken && t.kind != floatToken:
		r.reject(Invalid, key+" must be a number")
	default:
		r.reject(Invalid, key+" must be finite")
	}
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

// whole returns the number that a token holds, if that is exact and not negative.
func (t *token) whole() (uint64, bool) {
	if t.kind == floatToken && t.number >= 0 && t.number <= 1<<53 && t.number == math.Trunc(t.number) {
		return uint64(t.number), true
	} else if t.isNatural() {
		return t.natural, true
	}
	return 0, false
}

func (r *Record) ref(t *token) {
	if n, ok := t.whole(); ok {
		r.Ref = n
	} else {
		r.reject(Invalid, "ref must be a whole number from 0 to 2^64-1")
	}
}

func (r *Record) itemSeq(t *token) {
	var ok bool
	r.ItemSeq, ok = t.whole()
	r.quirks &^= badItemSeq
	if !ok {
		r.quirks |= badItemSeq
	}
}
