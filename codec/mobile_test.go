package codec_test

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/testkit"
)

// A relay encodes each record anew, without knowing the rules. So each is also tried after that.
func TestOnlyAMobileDeploymentUsesReportsAndItemSeq(t *testing.T) {
	classifiers := []*codec.Classifier{
		testkit.Must(engine.NewClassifier(config.DefaultRules(config.ByCell))),
		testkit.Must(engine.NewClassifier(config.MobileRules())),
	}
	for fields, wants := range map[string][2]string{
		`"op":"report"`:                     {"needs a deployment with --mobile", "report 0"},
		`"Op":"REPORT"`:                     {"assign 0", "report 0"},
		`"op":"move"`:                       {`"assign", "update" or`, `"report", "assign"`},
		`"item_seq":18446744073709551615`:   {"assign 0", "assign 18446744073709551615"},
		`"item_seq":1.7e12`:                 {"assign 0", "assign 1700000000000"},
		`"item_seq":-1`:                     {"assign 0", "item_seq must be"},
		`"item_seq":"7"`:                    {"assign 0", "item_seq must be"},
		`"item_seq":0.5`:                    {"assign 0", "item_seq must be"},
		`"item_seq":null,"itemSeq":7`:       {"assign 0", "assign 0"},
		`"op":"release","item_seq":7,"x":1`: {"release 0", "release 7"},
	} {
		records := codec.DecodeRequests(nil, []byte(`{"id":"a","w":1,"f":4,`+fields+"}"))
		if records[0].Reason == "" {
			records = codec.DecodeRequests(records, testkit.Must(records[0].Request.MarshalMsgpack()))
		}
		for i, classifier := range classifiers {
			for _, r := range records {
				classifier.Classify(&r)
				if got := cmp.Or(r.Detail, fmt.Sprint(r.Op, " ", r.ItemSeq)); !strings.Contains(got, wants[i]) {
					t.Errorf("%s gives %q, want %q", fields, got, wants[i])
				}
			}
		}
	}
}

func TestTheFullestEventSurvivesBothEncodings(t *testing.T) {
	e := codec.Event{
		Kind: codec.Rejected, Seq: 1, ID: "a", Cell: "north", Class: codec.Some(4), Ref: 2, W: 1, F: 4,
		Reason: codec.Blocked, Detail: "full", Arrival: 3, ExpiresMs: 5, MaxBins: codec.Some(6),
		ItemSeq: 7, AtMs: 8, Op: codec.Release, HasBin: true,
	}
	var keys map[string]any
	var fromJSON, fromMsgpack codec.Event
	packed := testkit.Must(msgpack.Marshal(e))
	testkit.Check(t, errors.Join(msgpack.Unmarshal(packed, &keys), msgpack.Unmarshal(packed, &fromMsgpack),
		json.Unmarshal(e.AppendJSON(nil), &fromJSON)))
	if len(keys) != 18 || fromJSON != e || fromMsgpack != e {
		t.Errorf("got %v, %+v and %+v", keys, fromJSON, fromMsgpack)
	}
}
