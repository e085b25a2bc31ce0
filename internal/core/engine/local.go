package engine

import (
	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
)

// NewClassifier returns the classifier that the rules define.
func NewClassifier(rules config.Rules) (*codec.Classifier, error) {
	scheme, err := rules.Scheme()
	classifier := codec.NewClassifier(scheme, rules.NoiseDBm)
	if rules.ClassifyBy == config.ByCell {
		classifier = classifier.ByCell(rules.ClassCount)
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
	rules      config.Rules
	classifier *codec.Classifier
	classes    map[core.Class]*Class
	bins       int
}

// NewLocal returns a deployment that has seen no request.
func NewLocal(rules config.Rules) (*Local, error) {
	classifier, err := NewClassifier(rules)
	return &Local{rules: rules, classifier: classifier, classes: map[core.Class]*Class{}}, err
}

// Decide answers the next request. Under a time to live, call Expire first.
func (l *Local) Decide(at core.Position, r codec.Record) (e codec.Event) {
	class := Route(l.classifier, &r)
	c := l.classes[class]
	if c == nil {
		c = NewClass(class, l.rules)
		l.classes[class] = c
	}
	l.bins -= c.Packing.Stats().Bins
	c.decide(at, &r, &e)
	l.bins += c.Packing.Stats().Bins
	return e
}

// Expire releases the items of every class whose deadlines have passed at a position.
func (l *Local) Expire(at core.Position, emit func(codec.Event)) {
	for _, c := range l.classes {
		l.bins -= c.Packing.Stats().Bins
		_ = c.expire(at.Millis(), func(e *codec.Event) error { // it fails only if this does
			emit(*e)
			return nil
		})
		l.bins += c.Packing.Stats().Bins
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
	l.bins = 0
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
