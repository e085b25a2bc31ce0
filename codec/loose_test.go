package codec_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/codec"
)

func TestLooselySpelledKeys(t *testing.T) {
	for loose, exact := range map[string]string{
		`{"ID":"a","Cell":7,"OP":"Release","Class":3,"Ref":9}`:                                                    `{"id":"a","cell":"7","op":"release","class":3,"ref":9}`,
		`{"id":"a","signalDbm":-95,"Min SNR (dB)":-14,"noise-dbm":-70,"MaxBins":4}`:                               `{"id":"a","signal_dbm":-95,"min_snr_db":-14,"noise_dbm":-70,"max_bins":4}`,
		`{"id":"a","cell":null,"CELL":"c","Weight":1,"Fragility":4}`:                                              `{"id":"a","cell":"c","w":1,"f":4}`,
		`[{"id":"a","Cell":"c"},{"id":"b"}]`:                                                                      `[{"id":"a","cell":"c"},{"id":"b"}]`,
		`{"ID":"theirs","id":"a","cell":"","Cell":"theirs","w":1,"W":2,"f":4}`:                                    `{"id":"a","w":1,"f":4}`,
		`{"id":"a","w":1,"f":4,"Op":"insert","Cell":{"x":1},"Ref":"r","MaxBins":-1}`:                              `{"id":"a","w":1,"f":4}`,
		`{"id":"a","w":1,"f":4,"signal":-70,"noiseDbm":-90,"Class":2,"cell_id":"theirs","_op":"update","$ref":4}`: `{"id":"a","w":1,"f":4}`,
		`{"id":"a","signal_dbm":-95,"min_snr_db":-14,"weight":80,"noise":0.3}`:                                    `{"id":"a","signal_dbm":-95,"min_snr_db":-14}`,
		`{"id":"a","op":"release","class":3,"weight":80,"signal":-70}`:                                            `{"id":"a","op":"release","class":3}`,
		`{"id":"a","Signal (%)":85,"signal_mw":1,"Min SNR (linear)":2,"Weight (kg)":1,"f":4}`:                     `{"id":"a","f":4}`,
	} {
		want := codec.DecodeRequests(nil, []byte(exact))
		for _, payload := range [][]byte{[]byte(loose), toMessagePack(t, loose)} {
			if got := codec.DecodeRequests(nil, payload); !slices.Equal(got, want) {
				t.Errorf("%q\n gives %+v\n  want %+v", payload, got, want)
			}
		}
	}
}

func TestTheDefaultsOfOtherEncodersGetAdvice(t *testing.T) {
	for payload, advice := range map[string]string{
		"\xd4\x72\x40\x92\xa2id\xa1f\xa1a\x04":     "useRecords: false",
		"\x92\xd4\x72\x40\x91\xa2id\xa1a\x40\xa1b": "useRecords: false",
		"\x93\xa1a\x01\x04":                        "structs as maps",
		"\x91\x93\xa1a\x01\x04":                    "structs as maps",
	} {
		for _, r := range codec.DecodeRequests(nil, []byte(payload)) {
			if r.Reason != codec.Malformed || !strings.Contains(r.Detail, advice) {
				t.Errorf("%q gives %+v", payload, r)
			}
		}
	}
}
