package codec

import (
	"bytes"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	// A fixed seed, unless -rapid.seed names another.
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// describe prints a scalar token as fmt prints the library's value for it.
func describe(t *token) string {
	switch {
	case t.kind == stringToken:
		return "string " + t.text
	case t.kind == floatToken:
		return fmt.Sprint("float64 ", t.number)
	case t.negative:
		return fmt.Sprint("integer ", int64(t.natural), t.number)
	default:
		return fmt.Sprint("integer ", t.natural, t.number)
	}
}

func describeWithTheLibrary(d *msgpack.Decoder) (string, error) {
	value, err := d.DecodeInterfaceLoose()
	switch v := value.(type) {
	case int64:
		return fmt.Sprint("integer ", v, float64(v)), err
	case uint64:
		return fmt.Sprint("integer ", v, float64(v)), err
	}
	return fmt.Sprintf("%T %v", value, value), err
}

// Each random key and value is tried behind all 256 of MessagePack's type codes.
func TestEntriesReadByHandEqualTheLibrarys(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := rapid.SliceOfN(rapid.Byte(), 0, 31).Draw(t, "key")
		rest := rapid.SliceOfN(rapid.Byte(), 64, 64).Draw(t, "rest")
		byHand := 0
		for code := range 256 {
			payload := append(append(append([]byte{msgpcode.FixedStrLow | byte(len(key))}, key...), byte(code)), rest...)
			s, value := newMsgpackScanner(payload), token{}
			gotKey, ok := s.entry(&token{left: 2}, &value)
			if !ok {
				if s.at != 0 {
					t.Fatalf("code %#x is declined, but %d bytes were taken", code, s.at)
				}
				continue
			}
			byHand++
			in := bytes.NewReader(payload)
			library := msgpack.NewDecoder(in)
			wantKey, _ := library.DecodeString()
			want, err := describeWithTheLibrary(library)
			if got := describe(&value); err != nil || gotKey != wantKey || got != want || s.at != len(payload)-in.Len() {
				t.Fatalf("%x is read as %q: %q up to byte %d, but the library reads %q: %q, %v",
					payload, gotKey, got, s.at, wantKey, want, err)
			}
		}
		if byHand == 0 {
			t.Fatal("nothing was read by hand")
		}
	})
}

func TestTheBytesOfAnEventStayTheSame(t *testing.T) {
	var encoder Encoder
	encoder.AddEvent(&Event{Kind: Assigned, Seq: 200, ID: "a", Class: Some(-3), Bin: 70000, W: 1, F: 4, Ref: 1 << 40})
	copied := encoder
	copied.AddEvent(&Event{Kind: Rejected, Seq: 1, Cell: strings.Repeat("U", 256), Class: Some(-200), Reason: Invalid})
	want := "dd0000000288a46b696e64a861737369676e6564a3736571cd00c8a26964a161a5636c617373d0fda362" +
		"696ece00011170a177cb3ff0000000000000a166cb4010000000000000a3726566cf0000010000000000" +
		"88a46b696e64a872656a6563746564a373657101a463656c6cdb00000100" + strings.Repeat("55", 256) +
		"a5636c617373d3ffffffffffffff38a6726561736f6ea7696e76616c6964a664657461696ca0a76172726976616c00a5696e64657800"
	if got := hex.EncodeToString(copied.Bytes()); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestEntriesWrittenByHandEqualTheLibrarys(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key, text := rapid.StringN(1, -1, 31).Draw(t, "key"), rapid.StringN(0, -1, 64).Draw(t, "text")
		number := math.Float64frombits(rapid.Uint64().Draw(t, "bits"))
		got, _ := marshal(MessagePack, func(w *writer) {
			w.beginMap()
			w.text(key, text)
			w.float(key, number)
		})
		var want bytes.Buffer
		library := msgpack.NewEncoder(&want)
		if err := errors.Join(library.EncodeMapLen(2), library.EncodeMulti(key, text, key, number)); err != nil ||
			!bytes.Equal(got, want.Bytes()) {
			t.Fatalf("wrote %x, and the library %x, %v", got, want.Bytes(), err)
		}
	})
}
