package engine

import (
	"cmp"
	"math"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// NewClassifier returns the classifier that the rules define.
func NewClassifier(rules config.Rules) (*codec.Classifier, error) {
	scheme, err := rules.Scheme()
	classifier := codec.NewClassifier(scheme, rules.NoiseDBm)
	if rules.ClassifyBy == config.ByCell {
		classifier = classifier.ByCell(rules.ClassCount)
	}
	if rules.Mobile {
		classifier = classifier.Mobile()
	}
	return classifier, err
}

// Route classifies a record, and returns the class that must answer it.
func Route(classifier *codec.Classifier, r *codec.Record) core.Class {
	if classifier.Classify(r) {
		return core.Class(r.Class.Value)
	}
	return core.Invalid
}

// Local is a whole deployment in one goroutine, with no bus.
type Local struct {
	rules   config.Rules
	router  *Router
	classes map[core.Class]*Class
	inOrder []*Class // as they were opened, so that the expiries of one moment always come in one order
	bins    int
}

// NewLocal returns a deployment that has seen no request.
func NewLocal(rules config.Rules) (*Local, error) {
	router, err := NewRouter(rules, nil)
	return &Local{rules: rules, router: router, classes: map[core.Class]*Class{}}, err
}

// Decide answers the next request, and leaves out any drop that comes with it. Under a time to live, call Expire first.
func (l *Local) Decide(at core.Position, r codec.Record) codec.Event {
	answer, _ := l.DecideWithDrop(at, r)
	return answer
}

// DecideWithDrop is Decide, with the drop that comes before the answer, or nil. That is valid until the next request.
func (l *Local) DecideWithDrop(at core.Position, r codec.Record) (answer codec.Event, drop *codec.Event) {
	class := l.router.Route(&r)
	c := l.classes[class]
	if c == nil {
		c = NewClass(class, l.rules)
		l.classes[class], l.inOrder = c, append(l.inOrder, c)
		l.router.Open(class)
		l.adopt(class, at)
	}
	l.bins -= c.Packing.Stats().Bins
	if c.decide(at, &r, &answer) {
		drop = &c.drop
	}
	l.bins += c.Packing.Stats().Bins
	return answer, drop
}

func (l *Local) adopt(class core.Class, at core.Position) {
	_ = l.classes[class].Adopt(l.router.Effective(class, at.Millis())) // its policy is valid
}

// Expire releases the items of every class whose deadlines have passed at a position.
func (l *Local) Expire(at core.Position, emit func(codec.Event)) {
	for _, c := range l.inOrder {
		l.expire(c, at, emit)
	}
}

// NextDeadline returns the earliest deadline of any item, or 0 if none has one.
func (l *Local) NextDeadline() (earliest int64) {
	for _, c := range l.inOrder {
		if deadline := c.NextDeadline(); deadline != 0 {
			earliest = min(cmp.Or(earliest, deadline), deadline)
		}
	}
	return earliest
}

// CellBins returns the number of a cell's non-empty bins. The rules must classify by cell.
func (l *Local) CellBins(cell string) int {
	if c := l.classes[core.Class(classes.OfCell(cell, l.rules.ClassCount))]; c != nil {
		return c.Packing.Cell(cell).Bins
	}
	return 0
}

func (l *Local) expire(c *Class, at core.Position, emit func(codec.Event)) {
	l.bins -= c.Packing.Stats().Bins
	_ = c.expire(at.Millis(), func(e *codec.Event) error { // it fails only if this does
		emit(*e)
		return nil
	})
	l.bins += c.Packing.Stats().Bins
}

// Arrive takes a stored arrival as the workers would, and tells every class the time.
// Unlike Decide, it lets the clocks stop for lack of clock ticks.
func (l *Local) Arrive(at core.Position, isTick bool, payload []byte, emit func(codec.Event)) {
	tell := func(class core.Class, at core.Position) {
		l.adopt(class, at)
		l.expire(l.classes[class], at, emit)
	}
	l.router.Advance(at.Millis())
	for class := range l.classes {
		tell(class, at)
	}
	if isTick {
		tick, _ := frame.ReadTick(payload) // a foreign one does nothing
		l.router.Tick(at, tick, tell)
		return
	}
	for _, r := range codec.DecodeRequests(nil, payload) {
		answer, drop := l.DecideWithDrop(at, r)
		if drop != nil {
			emit(*drop)
		}
		emit(answer)
		at.Index++
	}
}

// Drain releases every item that can ever expire.
func (l *Local) Drain(emit func(codec.Event)) {
	for _, c := range l.classes {
		c.effective.StoppedAt = 0
		l.expire(c, core.Position{Stamp: math.MaxInt64}, emit)
	}
}

// Lookup returns a live item of a class, or the zero Placement.
func (l *Local) Lookup(class core.Class, cell, id string) (pl fit.Placement) {
	if c := l.classes[class]; c != nil {
		pl, _ = c.Packing.Lookup(cell, id)
	}
	return pl
}

// MarkUpdate turns an arrival into an update if its item is live. The rules must classify by cell.
func (l *Local) MarkUpdate(r *codec.Request) {
	if c := l.classes[core.Class(classes.OfCell(r.Cell, l.rules.ClassCount))]; c != nil && r.Op == codec.Assign {
		if _, live := c.Packing.Lookup(r.Cell, r.ID); live {
			r.Op = codec.Update
		}
	}
}

// Bins returns the number of non-empty bins.
func (l *Local) Bins() int { return l.bins }

// Reset forgets every request.
func (l *Local) Reset() {
	clear(l.classes)
	l.inOrder, l.bins = nil, 0
}

// ClassRange returns the lowest and the highest class that valid rules allow.
func ClassRange(rules config.Rules) (first, last int, err error) {
	if rules.ClassifyBy == config.ByCell {
		return 0, rules.ClassCount - 1, nil
	}
	scheme, err := rules.Scheme()
	if err != nil {
		return 0, 0, err
	}
	first, last = scheme.Range()
	return first, last, nil
}
