package loadgen

import (
	"math"
	"testing"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/loadgen/workload"
)

func TestRates(t *testing.T) {
	for text, want := range map[string]Rate{
		"50k/s": 50_000, "50000": 50_000, "1.5M/s": 1.5e6, "600/m": 10, "max": MaxRate,
		"0": -1, "-5": -1, "5x": -1, "5kk": -1, "5/d": -1, "nan": -1, "": -1,
	} {
		var got Rate
		if err := got.UnmarshalText([]byte(text)); (err != nil) != (want < 0) || (err == nil && got != want) {
			t.Errorf("%q gives %v, %v", text, got, err)
		}
	}
}

func TestArrivalsArePoissonAndDeparturesComeInOrder(t *testing.T) {
	const n = 50_000
	p := newPacer(Options{Rate: 1000, Hold: time.Second})
	var last time.Duration
	long := 0
	for range n {
		at := p.nextArrival(0)
		if at-last > time.Millisecond {
			long++
		}
		last = at
		p.schedule(0, 0)
	}
	if math.Abs(last.Seconds()/50-1) > 0.02 || math.Abs(float64(long)/n-1/math.E) > 0.01 {
		t.Errorf("%d arrivals take %s, and %d gaps are above the mean", n, last, long)
	}
	var before, total time.Duration
	for d, ok := p.nextAction(time.Minute); ok; d, ok = p.nextAction(time.Minute) {
		due := d.due
		if due < before {
			t.Fatalf("%s follows %s", due, before)
		}
		before, total = due, total+due
	}
	if math.Abs(total.Seconds()/n-1) > 0.02 {
		t.Errorf("the mean hold is %s", total/n)
	}
}

func TestTheLedgerFindsEveryWrongAnswer(t *testing.T) {
	l := newLedger("run", workload.Workload{}, 8, newHoldings(bound.New(bound.Exact), false))
	ref := func(id string) uint64 { return l.open(&codec.Request{ID: id}, arrives, 0, 0) }
	twice, decidedTwice, swapped := ref("twice"), ref("decided twice"), ref("swapped")
	ref("lost")
	for _, e := range []codec.Event{
		{Kind: codec.Assigned, ID: "twice", Ref: twice, W: 1, F: 1},
		{Kind: codec.Assigned, ID: "twice", Ref: twice, W: 1, F: 1},
		{Kind: codec.Duplicate, ID: "decided twice", Ref: decidedTwice},
		{Kind: codec.Assigned, ID: "another", Ref: swapped},
		{Kind: codec.Assigned, ID: "another producer's"},
	} {
		l.answer(&e, time.Second)
	}
	if r := l.report(); r.Answered != 3 || r.Lost != 1 || r.Duplicated != 2 ||
		r.Mismatched != 1 || r.Bins != 1 || r.Err() == nil {
		t.Errorf("the report is %+v", r)
	}
}
