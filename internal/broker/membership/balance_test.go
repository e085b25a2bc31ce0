package membership

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/fragpack/fragpack/classes"
)

// fleet plays workers that do at once what the plan says.
type fleet struct {
	View
	loads map[Duty]float64
	dead  map[string]bool
}

// newFleet has classes whose loads follow a bell curve, as radio users' do.
func newFleet(peak float64) *fleet {
	f := &fleet{
		View:  View{records: map[string]*Record{}, now: time.Unix(1000, 0)},
		loads: map[Duty]float64{}, dead: map[string]bool{},
	}
	for class := range 30 {
		f.loads[Duty(fmt.Sprint(class))] = peak * math.Exp(-math.Pow(float64(class-15)/4, 2))
	}
	return f
}

func (f *fleet) join(node, pinned string) {
	set, _ := classes.ParseSet(pinned)
	f.records[node] = &Record{Node: node, Classes: set, Partitioner: true}
}

// step lets time pass, revises the plan, and returns where duties moved to.
func (f *fleet) step(elapsed time.Duration) map[Duty]string {
	f.now = f.now.Add(elapsed)
	for node, m := range f.records {
		if f.dead[node] {
			continue
		}
		m.seen, m.Work, m.Wanted = f.now, map[Duty]Work{}, nil
		for duty, load := range f.loads {
			m.Wanted = append(m.Wanted, duty)
			if f.Plan.Owners[duty] == node {
				m.Work[duty] = Work{State: Active, Load: load}
			}
		}
	}
	before := f.Plan.Owners
	f.Plan = f.revise(true)
	moved := maps.Clone(f.Plan.Owners)
	maps.DeleteFunc(moved, func(d Duty, node string) bool { return before[d] == node })
	return moved
}

// imbalance is the greatest load over the mean.
func (f *fleet) imbalance() (most float64) {
	loads, total := map[string]float64{}, 0.0
	for duty, load := range f.loads {
		loads[f.Plan.Owners[duty]] += 1 + load
		most, total = max(most, loads[f.Plan.Owners[duty]]), total+1+load
	}
	return most / total * float64(len(f.Members()))
}

func TestAJoinerTakesItsShareAndNothingElseMoves(t *testing.T) {
	for _, peak := range []float64{0, 10_000} {
		f := newFleet(peak)
		f.join("w0", "")
		f.step(0)
		for n := 1; n < 4; n++ {
			node := fmt.Sprint("w", n)
			f.join(node, "")
			moved := f.step(Heartbeat)
			for duty, to := range moved {
				if to != node {
					t.Errorf("peak %g: %s moved to %s when %s joined", peak, duty, to, node)
				}
			}
			if len(moved) == 0 || f.imbalance() > 1.25 {
				t.Errorf("peak %g: %d duties moved to %s, leaving an imbalance of %.2f", peak, len(moved), node, f.imbalance())
			}
		}
	}
}

func TestOnlyTheDutiesOfTheDeadMove(t *testing.T) {
	f := newFleet(10_000)
	for _, node := range []string{"a", "b", "c"} {
		f.join(node, "")
	}
	f.step(0)
	f.step(Heartbeat)
	before := f.Plan.Owners
	f.dead["a"] = true
	if moved := f.step(Lease - Heartbeat); len(moved) > 0 {
		t.Errorf("moved within the lease: %v", moved)
	}
	f.now = f.now.Add(Heartbeat)
	f.records["b"].seen, f.records["c"].seen = f.now, f.now
	if spared := f.revise(false); !maps.Equal(spared.Owners, before) {
		t.Errorf("moved during the grace: %v", spared.Owners)
	}
	moved := f.step(0)
	for duty, owner := range before {
		if to, ok := moved[duty]; ok != (owner == "a") || (ok && to == "") {
			t.Errorf("%s of %s: moved %t, to %q", duty, owner, ok, to)
		}
	}
}

func TestAShiftInLoadIsFollowedButNoiseIsNot(t *testing.T) {
	f, random := newFleet(10_000), rand.New(rand.NewPCG(1, 1))
	f.join("a", "")
	f.join("b", "")
	f.step(0)
	for duty, owner := range f.Plan.Owners {
		if owner == "b" && duty != Partitioner {
			f.loads[duty] /= 10
		}
	}
	f.step(cooldown + Heartbeat)
	if f.imbalance() > 1.2 {
		t.Fatalf("the imbalance stays at %.2f", f.imbalance())
	}
	f.step(cooldown + Heartbeat)
	steady := maps.Clone(f.loads)
	for range 1000 {
		for duty, load := range steady {
			f.loads[duty] = load * (0.95 + 0.1*random.Float64())
		}
		if moved := f.step(time.Second); len(moved) > 0 {
			t.Fatalf("noise moved %v", moved)
		}
	}
}

func TestPinsAreKeptAndBackEachOtherUp(t *testing.T) {
	f := newFleet(100)
	f.join("low", "..15")
	f.join("high", "10..25")
	f.records["low"].Partitioner = false
	f.step(0)
	if owners := f.Plan.Owners; owners["3"] != "low" || owners["20"] != "high" ||
		owners["26"] != "" || owners[Partitioner] != "high" {
		t.Errorf("the plan is %v", owners)
	}
	f.records["high"].Leaving = true
	f.step(Heartbeat)
	if owners := f.Plan.Owners; owners["10"] != "low" || owners["15"] != "low" ||
		owners["20"] != "" || owners[Partitioner] != "" {
		t.Errorf("after one left, the plan is %v", owners)
	}
}
