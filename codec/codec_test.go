package codec_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/codec"
)

var classifier = func() *codec.Classifier {
	r, _ := classes.ParseRatio("2")
	scheme, _ := classes.NewScheme(r, 1e-30, 1e30)
	return codec.NewClassifier(scheme, -113)
}()

// outcome sums up what becomes of each request in a payload.
func outcome(payload []byte) string {
	var parts []string
	for _, r := range codec.DecodeRequests(nil, payload) {
		var result string
		if classifier.Classify(&r) {
			result = fmt.Sprint([]string{"assign ", "release "}[r.Op], r.Class.Value)
		} else {
			result = string(r.Reason)
		}
		parts = append(parts, strings.TrimSpace(result+" "+r.ID+" "+r.Cell))
	}
	return strings.Join(parts, "; ")
}

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

// These hold in both formats.
var requestCases = []struct{ json, want string }{
	{`{"id":"a","w":1,"f":4}`, "assign 2 a"},
	{`{"id":7,"cell":-3,"w":0.5,"f":1,"op":"assign","class":9}`, "assign 0 7 -3"},
	{`{"id":"a","w":1,"f":4,"cell":null,"signal_dbm":null,"extra":{"x":[1,true]}}`, "assign 2 a"},
	{`{"id":"u7","cell":"north","signal_dbm":-95,"min_snr_db":-14}`, "assign -27 u7 north"},
	{`{"id":"edge","signal_dbm":-100.1,"min_snr_db":12.9}`, "assign -34 edge"},
	{`{"op":"release","id":"a","class":3}`, "release 3 a"},
	{`{"op":"release","id":"a","f":4}`, "release 2 a"},
	{`{"op":"release","id":"u7","signal_dbm":-95,"min_snr_db":-14}`, "release -27 u7"},
	{`[]`, ""},
	{`[{"id":"a","w":1,"f":4},3,null,[{}],{"id":"b","w":1,"f":1}]`,
		"assign 2 a; malformed; malformed; malformed; assign 0 b"},
	{`"text"`, "malformed"},
	{`{}`, "invalid"},
	{`{"id":"","w":1,"f":4}`, "invalid"},
	{`{"id":1.5,"w":1,"f":4}`, "invalid"},
	{`{"w":"1","f":4,"id":"a"}`, "invalid a"},
	{`{"id":"a","w":0,"f":4}`, "invalid a"},
	{`{"id":"a","w":1,"f":-4}`, "invalid a"},
	{`{"id":"a","f":4}`, "invalid a"},
	{`{"id":"a","w":1,"f":4,"op":"update"}`, "invalid a"},
	{`{"id":"a","w":1,"f":4,"max_bins":[1.5]}`, "assign 2 a"},
	{`{"id":"a","w":1,"f":4,"op":"move"}`, "invalid a"},
	{`{"id":"a","w":1,"f":4,"noise_dbm":-100}`, "invalid a"},
	{`{"id":"a","signal_dbm":-95}`, "invalid a"},
	{`{"id":"a","w":1,"f":4,"ref":-1}`, "invalid a"},
	{`{"op":"release","id":"a"}`, "invalid a"},
	{`{"op":"release","id":"a","class":1.5}`, "invalid a"},
	{`{"id":"b","w":5,"f":4}`, "infeasible b"},
	{`{"id":"b","signal_dbm":-120,"min_snr_db":-5}`, "infeasible b"},
	{`{"id":"a","w":1,"f":1e31}`, "out_of_range a"},
	{`{"id":"a","signal_dbm":1e300,"min_snr_db":0}`, "out_of_range a"},
	{`{"op":"release","id":"a","class":100}`, "out_of_range a"},
	{`{"id":"` + strings.Repeat("x", 256) + `","w":1,"f":1}`, "assign 0 " + strings.Repeat("x", 256)},
	{`{"id":"` + strings.Repeat("x", 257) + `","w":1,"f":1}`, "too_large"},
	{`{"id":"a","cell":"` + strings.Repeat("x", 257) + `"}`, "too_large a"},
	{`{"id":"a","w":1,"f":1,"x":` + nested(31) + `}`, "assign 0 a"},
	{`[{"x":` + nested(32) + `,"id":"a","w":1,"f":1},{"id":"b","w":1,"f":1}]`, "too_large a; assign 0 b"},
	{"[" + strings.Repeat("0,", codec.MaxRecords) + "0]", "too_large"},
}

// toMessagePack converts with the libraries alone, and keeps integers whole.
func toMessagePack(t testing.TB, text string) []byte {
	var value any
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatal(err)
	}
	var payload bytes.Buffer
	encoder := msgpack.NewEncoder(&payload)
	encoder.UseCompactFloats(true)
	if err := encoder.Encode(value); err != nil {
		t.Fatal(err)
	}
	return payload.Bytes()
}

func TestRequestsInBothFormats(t *testing.T) {
	for _, c := range requestCases {
		if asJSON, asPack := outcome([]byte(c.json)), outcome(toMessagePack(t, c.json)); asJSON != c.want ||
			asPack != c.want {
			t.Errorf("%.80s\n gives %.80q in JSON and %.80q in MessagePack, want %.80q", c.json, asJSON, asPack, c.want)
		}
	}
}

var rawCases = []struct{ payload, want string }{
	{"", "malformed"},
	{"hello", "malformed"},
	{"\ufeff \n{\"id\":\"\\u00e9\",\"w\":1,\"f\":1}\n", "assign 0 é"},
	{`{"id":123456789012345678901234567890,"w":1,"f":1}`, "assign 0 123456789012345678901234567890"},
	{`{"id":"a","w":1,"f":1e999}`, "invalid a"},
	{`{"id":"a","w":1,"f":NaN}`, "invalid a"},
	{`[{"id":"NaN \" Infinity","w":1,"f":1,"x":[NaN,-Infinity]},{"id":"b","w":Infinity,"f":1},{"id":"c","w":1,"f":1}]`,
		`assign 0 NaN " Infinity; invalid b; assign 0 c`},
	{`[{"id":1e3,"w":1,"f":1},{"id":1.5,"w":1,"f":1},{"id":1e16,"w":1,"f":1},{"id":NaN,"w":1,"f":1}]`,
		"assign 0 1000; invalid; invalid; invalid"},
	{"\x83\xa2id\xcb\x43\x40\x00\x00\x00\x00\x00\x00\xa1w\x01\xa1f\x01", "assign 0 9007199254740992"},
	{"\x83\xa2id\xca\x50\x00\x00\x00\xa1w\x01\xa1f\x01", "invalid"}, // a float32 that large has lost digits
	{"\x85\xa2id\xa1a\xa4cell\xd4\x00\x00\xa1w\x01\xa1f\x01\xa2op\xd4\x00\x00", "assign 0 a"},
	{"\x84\xa2id\xa1a\xa1x\xd4\x72\x40\xa1w\x01\xa1f\x01", "assign 0 a"},
	{"\x83\xa2id\xc4\x01\xff\xa1w\x01\xa1f\x01", "invalid"},
	{`[{"id":"a","w":1,"f":1},{"id"`, "malformed"},
	{`[{"id":"a","w":1,"f":1}}`, "malformed"},
	{`{"id":"a","w":1,"f":1}` + "\n" + `{"id":"b","w":1,"f":1}`, "malformed"},
	{"[{\"id\":\"\xff\",\"w\":1,\"f\":1},{\"id\":\"\\ud800\",\"w\":1,\"f\":1},{\"id\":\"b\",\"w\":1,\"f\":1}]",
		"invalid; invalid; assign 0 b"},
	{`[{"id":"a\"[","x":` + nested(100_000) + `},{"id":"b","w":1,"f":1}]`, `too_large a"[; assign 0 b`},
	{"\x83\xa2id\xcf\xff\xff\xff\xff\xff\xff\xff\xff\xa1w\xca\x3f\x80\x00\x00\xa1f\xd1\x00\x04",
		"assign 2 18446744073709551615"},
	{"\x83\xa2id\xa1a\xa1w\x01\xa1f\xcb\x7f\xf8\x00\x00\x00\x00\x00\x00", "invalid a"},
	{"\x85\x01\x02\xa1x\xd4\x01\x02\xa2id\xa1a\xa1w\x01\xa1f\x01", "assign 0 a"},
	{"\x83\xc4\x02id\xc4\x01a\xa1w\x01\xa1f\x01", "assign 0 a"},
	{"\x92" + strings.Repeat("\x91", 500_000) + "\x01\x83\xa2id\xa1b\xa1w\x01\xa1f\x01", "too_large; assign 0 b"},
	{"\x81\xa2id\xc1", "malformed"},
	{"\x80\x80", "malformed"},
}

func TestRawPayloads(t *testing.T) {
	for _, c := range rawCases {
		if got := outcome([]byte(c.payload)); got != c.want {
			t.Errorf("%.80q gives %q, want %q", c.payload, got, c.want)
		}
	}
}

func TestADeclaredLengthAllocatesNothing(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for _, code := range []string{"\xdd", "\xdf", "\xdb", "\xc6", "\xc9", "\x81\xa2id\xdb"} {
		if got := outcome([]byte(code + "\x7f\xff\xff\xff\x00")); got != "malformed" {
			t.Errorf("%q gives %q", code, got)
		}
	}
	runtime.ReadMemStats(&after)
	if after.TotalAlloc-before.TotalAlloc > 1<<20 {
		t.Errorf("%d bytes were allocated", after.TotalAlloc-before.TotalAlloc)
	}
}

func TestRadioFieldsBecomeMilliwatts(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 10_000 {
		signal, snr := -90+150*random.Float64(), -25+40*random.Float64()
		r := codec.Record{Request: codec.Request{ID: "u", SignalDBm: codec.Some(signal), MinSNRDB: codec.Some(snr)}}
		w := math.Pow(10, signal/10)
		f := w + w/math.Pow(10, snr/10) - math.Pow(10, -11.3)
		if !classifier.Classify(&r) || math.Abs(r.W/w-1) > 1e-14 || math.Abs(r.F/f-1) > 1e-14 {
			t.Fatalf("%g dBm at %g dB gives %+v, want (%g, %g)", signal, snr, r, w, f)
		}
	}
}

var sampleEvents = []codec.Event{
	{Kind: codec.Assigned, Seq: 1, ID: "a", Class: codec.Some(0), W: 1, F: 4},
	{Kind: codec.Released, Seq: 1 << 40, ID: strings.Repeat("é", 128), Cell: "\"<\n>",
		Class: codec.Some(-70000), Bin: 70000, W: 1e-30, F: 1e30, Ref: 300},
	{Kind: codec.Updated, Seq: 2, ID: "a", Class: codec.Some(5), Bin: 2, FromBin: 1,
		W: 1, F: 4, ExpiresMs: 1 << 41, MaxBins: codec.Some(0)},
	{Kind: codec.Released, Cause: codec.Expired, Seq: 3, ID: "a", Class: codec.Some(5), W: 1, F: 4},
	{Kind: codec.Rejected, Seq: 4, ID: "a", Class: codec.Some(5),
		Reason: codec.Blocked, W: 1, F: 4, MaxBins: codec.Some(16)},
	{Kind: codec.Rejected, Seq: 200, Reason: codec.Malformed, Detail: strings.Repeat("d", 40), Arrival: 9, Index: 2},
}

func encodeEvents(format codec.Format, events []codec.Event) []byte {
	encoder := codec.NewEncoder(format)
	for i := range events {
		encoder.AddEvent(&events[i])
	}
	return encoder.Bytes()
}

func TestEventsAreWhatOtherLibrariesRead(t *testing.T) {
	var fromJSON, fromPack []map[string]any
	asJSON, asPack := encodeEvents(codec.JSON, sampleEvents), encodeEvents(codec.MessagePack, sampleEvents)
	if err := msgpack.Unmarshal(asPack, &fromPack); err != nil {
		t.Fatal(err)
	}
	again, err := json.Marshal(fromPack)
	fromPack = nil
	if err != nil || json.Unmarshal(again, &fromPack) != nil ||
		json.Unmarshal(asJSON, &fromJSON) != nil || !reflect.DeepEqual(fromJSON, fromPack) {
		t.Errorf("the formats differ:\n%s\n%s", asJSON, again)
	}
	for _, payload := range [][]byte{asJSON, asPack} {
		if got, err := codec.DecodeEvents(nil, payload); err != nil || !reflect.DeepEqual(got, sampleEvents) {
			t.Errorf("decoded %+v, %v", got, err)
		}
	}
}

// FuzzDecodeRequests checks that any payload becomes records that can be
// answered, and that the sound ones survive being encoded again.
func FuzzDecodeRequests(f *testing.F) {
	for _, c := range requestCases[:len(requestCases)-1] {
		f.Add([]byte(c.json))
		f.Add(toMessagePack(f, c.json))
	}
	for _, c := range rawCases {
		f.Add([]byte(c.payload[:min(len(c.payload), 200)]))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		records := codec.DecodeRequests(nil, payload)
		if parts := codec.Split(payload); parts != nil && len(parts) != len(records) {
			t.Fatalf("%d records are split into %d", len(records), len(parts))
		}
		for _, r := range records {
			request := r.Request
			ok := classifier.Classify(&r)
			if ok == (r.Reason != "") || len(r.ID) > codec.MaxTextBytes || len(r.Detail) > 256 ||
				(ok && r.Op == codec.Assign && !(0 < r.W && r.W <= r.F)) {
				t.Fatalf("unsound record %+v", r)
			}
			for _, format := range []codec.Format{codec.JSON, codec.MessagePack} {
				encoder := codec.NewEncoder(format)
				encoder.AddRequest(&request)
				if again := codec.DecodeRequests(nil, encoder.Bytes()); ok &&
					(len(again) != 1 || again[0] != codec.Record{Request: request}) {
					t.Fatalf("%+v comes back from %s as %+v", request, format, again)
				}
			}
		}
	})
}

func FuzzDecodeEvents(f *testing.F) {
	f.Add(encodeEvents(codec.JSON, sampleEvents))
	f.Add(encodeEvents(codec.MessagePack, sampleEvents))
	f.Add([]byte(`[{"kind":"assigned","seq":1,"new":[{}]},{"seq":"2"}]`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		events, err := codec.DecodeEvents(nil, payload)
		if err != nil && len(events) > 0 {
			t.Fatalf("events beside an error: %v", err)
		}
		for _, e := range events {
			if line := e.AppendJSON(nil); !json.Valid(line) {
				t.Fatalf("not JSON: %s", line)
			}
		}
	})
}

func ExampleDecodeRequests() {
	for _, r := range codec.DecodeRequests(nil, []byte(`[{"id": "a", "w": 1, "f": 4}, {"id": "b", "w": "1", "f": 4}]`)) {
		fmt.Printf("%s %q\n", r.ID, r.Detail)
	}
	// Output:
	// a ""
	// b "w must be a number"
}

var typicalEvent = codec.Event{
	Kind: codec.Assigned, Seq: 1 << 20, ID: "0123456789abcdef", Cell: "north",
	Class: codec.Some(-50), Bin: 300, W: 0.1, F: 0.7, Ref: 1 << 50,
}

func BenchmarkDecodeEvents(b *testing.B) {
	payload := encodeEvents(codec.MessagePack, slices.Repeat([]codec.Event{typicalEvent}, 1000))
	var events []codec.Event
	for b.Loop() {
		events, _ = codec.DecodeEvents(events[:0], payload)
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(events)), "ns/event")
}

func roundTrip[T comparable](t *testing.T, values ...T) {
	t.Helper()
	for name, library := range map[string]struct {
		marshal   func(any) ([]byte, error)
		unmarshal func([]byte, any) error
	}{"JSON": {json.Marshal, json.Unmarshal}, "MessagePack": {msgpack.Marshal, msgpack.Unmarshal}} {
		var got []T
		data, err := library.marshal(values)
		if err := cmp.Or(err, library.unmarshal(data, &got)); err != nil || !slices.Equal(got, values) {
			t.Errorf("%s: %+v comes back as %+v, %v", name, values, got, err)
		}
	}
}

func TestTheLibrariesWriteAndReadTheWiresForm(t *testing.T) {
	requests := []codec.Request{
		{ID: "a", W: 1, F: 4, Ref: math.MaxUint64}, {Op: codec.Release, ID: "a", Class: codec.Some(0)},
		{Op: codec.Update, ID: "u7", Cell: "north", SignalDBm: codec.Some(0.0), MinSNRDB: codec.Some(-14.0),
			NoiseDBm: codec.Some(-113.0), MaxBins: codec.Some(0)},
	}
	roundTrip(t, append(requests, codec.Request{})...)
	roundTrip(t, append(sampleEvents, codec.Event{})...)
	roundTrip(t, codec.Record{Request: requests[0], Reason: codec.Invalid, Detail: "why"})
	for _, marshal := range []func(any) ([]byte, error){json.Marshal, msgpack.Marshal} {
		payload, _ := marshal(requests)
		if got := codec.DecodeRequests(nil, payload); !slices.EqualFunc(got, requests,
			func(a codec.Record, b codec.Request) bool { return a == codec.Record{Request: b} }) {
			t.Errorf("%q is read as %+v", payload, got)
		}
	}
	if err := json.Unmarshal([]byte(`{"id":"a","w":"1"}`), new(codec.Request)); err == nil ||
		!strings.Contains(err.Error(), "w must be a number") {
		t.Errorf("a bad field gives %v", err)
	}
}

func TestJSONWithGoFieldNamesStillDecodes(t *testing.T) {
	var e codec.Event
	err := json.Unmarshal([]byte(`{"Kind":"assigned","Seq":1,"ID":"a","Cell":"","Class":{"Value":3,"Set":true},"Bin":2,"W":1,"F":4}`), &e)
	if err != nil || e.Kind != codec.Assigned || e.ID != "a" || e.Class.Value != 3 || e.Bin != 2 {
		t.Errorf("got %+v, %v", e, err)
	}
	var r codec.Request
	if err := json.Unmarshal([]byte(`{"ID":"a","Cell":"north","W":1,"F":4}`), &r); err != nil ||
		r != (codec.Request{ID: "a", Cell: "north", W: 1, F: 4}) {
		t.Errorf("got %+v, %v", r, err)
	}
}
