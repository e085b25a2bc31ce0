package worker

import (
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// scanStep is the fewest items copied between two frames: a fraction of a millisecond.
const scanStep = 4096

// pacedScan copies a class's items into a snapshot, a few at a time.
type pacedScan struct {
	stepped uint64 // the class's Seq at the latest step
}

func (s *pacedScan) start(class *engine.Class, into *frame.Snapshot) {
	s.stepped = class.Seq
	class.Packer.StartScan(into.Add)
}

// step copies items faster than events add them, so the scan ends even under load.
func (s *pacedScan) step(class *engine.Class) (done bool) {
	items := max(scanStep, 4*int(class.Seq-s.stepped))
	s.stepped = class.Seq
	return class.Packer.ContinueScan(items)
}

// always is a channel that is always ready.
var always = func() <-chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()
