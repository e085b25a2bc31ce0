package sim

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/testkit"
)

// logDiffers compares the log with the events of an undisturbed run on the same arrivals.
func (w *world) logDiffers() error {
	log, _ := w.record.events()
	if w.hasLostArrivals() {
		return log.Differs(w.modelAfterLoss())
	}
	model, want := testkit.Must(engine.NewLocal(w.plan.rules)), testkit.History{}
	for _, m := range w.record.all(bus.Arrivals) {
		model.Arrive(core.Position{Stamp: m.Time, Arrival: m.StreamSeq}, m.Subject == w.bus.TickSubject(), m.Data, want.Add)
	}
	model.Drain(want.Add)
	return log.Differs(want)
}

func (w *world) hasLostArrivals() bool {
	return slices.ContainsFunc(w.record.all(bus.Arrivals), func(m *stored) bool { return m.lost })
}

// answer is a request's event, as far as it is needed to find the request.
type answer struct {
	ref    uint64
	mobile bool
}

// commits returns each class's commits and answers that no power cut took.
func (w *world) commits() (commits map[core.Class][]core.Commit, answers map[core.Class][]answer) {
	commits, answers = map[core.Class][]core.Commit{}, map[core.Class][]answer{}
	for _, m := range w.record.all(bus.Assignments) {
		if m.lost {
			continue
		}
		class, _ := core.ClassOf(m.Subject)
		commit := testkit.Must(store.CommitOf(m.Message))
		commits[class] = append(commits[class], commit)
		for _, e := range testkit.Must(codec.DecodeEvents(nil, m.Data)) {
			if e.Cause == "" {
				answers[class] = append(answers[class], answer{e.Ref, commit.Effective.Mobile})
			}
		}
	}
	return commits, answers
}

// modelAfterLoss is the undisturbed run when a power cut has taken arrivals. Those count only if a later
// stream kept them. For a tick that cannot be seen, so each request is decided by the effective rules that the
// log gives it.
func (w *world) modelAfterLoss() testkit.History {
	commits, answers := w.commits()
	want := testkit.History{}
	emit := func(e *codec.Event) error {
		want.Add(*e)
		return nil
	}
	for class, requests := range w.survivors(answers) {
		model := engine.NewClass(class, w.plan.rules)
		end := core.Commit{Position: core.Position{Stamp: math.MaxInt64}}
		if all := commits[class]; len(all) > 0 {
			end.Effective = all[len(all)-1].Effective
			end.Effective.StoppedAt = 0
		}
		for _, commit := range append(commits[class], end) {
			count := len(requests)
			if i := slices.IndexFunc(requests, func(r frame.Request) bool { return r.At.After(commit.Position) }); i >= 0 {
				count = i
			}
			due := append(slices.Clone(requests[:count]), frame.Request{At: commit.Position, Tick: true})
			w.expect(cmp.Or(model.Adopt(commit.Effective), model.Answer(due, emit)) == nil, "the model fails")
			requests = requests[count:]
		}
	}
	return want
}

// survivors returns each class's requests that some stream has kept.
func (w *world) survivors(answers map[core.Class][]answer) map[core.Class][]frame.Request {
	spare := map[uint64]int{} // by ref: the answers that no surviving arrival explains
	for _, some := range answers {
		for _, a := range some {
			spare[a.ref]++
		}
	}
	for _, m := range w.arrivals() {
		for _, r := range codec.DecodeRequests(nil, m.Data) {
			if !m.lost {
				spare[r.Ref]--
			}
		}
	}
	requests := map[core.Class][]frame.Request{}
	for _, m := range w.arrivals() {
		for i, r := range codec.DecodeRequests(nil, m.Data) {
			class, isNext := w.routeAsAnswered(&r, answers)
			if m.lost && (!isNext || spare[r.Ref] <= 0) {
				continue
			} else if m.lost {
				spare[r.Ref]--
			}
			if isNext {
				answers[class] = answers[class][1:]
			}
			at := core.Position{Stamp: m.Time, Arrival: m.StreamSeq, Index: uint32(i)}
			requests[class] = append(requests[class], frame.Request{At: at, Record: r})
		}
	}
	return requests
}

// routeAsAnswered classifies a record as mobile or not, whichever makes it its class's next answer.
func (w *world) routeAsAnswered(r *codec.Record, answers map[core.Class][]answer) (class core.Class, isNext bool) {
	raw := *r
	for _, mobile := range []bool{w.plan.rules.ClassifyBy == config.ByCell, w.plan.rules.Mobile} {
		*r = raw
		class = engine.Route(w.classifiers[mobile], r)
		if len(answers[class]) > 0 && answers[class][0] == (answer{r.Ref, mobile}) {
			return class, true
		}
	}
	return class, false
}

// rulesDiffer checks that the rules in the settings are those of every class.
func (w *world) rulesDiffer() error {
	s, err := store.OpenSettings(context.Background(), w.bus.Bus)
	if err != nil {
		return err
	}
	commits, _ := w.commits()
	for class, all := range commits {
		got := cmp.Or(all[len(all)-1].Effective, engine.EffectiveRulesOf(w.plan.rules))
		got.Changed, got.Lowered, got.Clock = 0, false, core.Clock{}
		if want := engine.EffectiveRulesOf(s.Settings.Rules); got != want {
			return testkit.Want(false, "class %s to have %+v, not %+v", class, want, got)
		}
	}
	return nil
}
