package engine

import "github.com/fragpack/fragpack/internal/core/frame"

// scanStep is the fewest items copied between two frames: a fraction of a millisecond.
const scanStep = 4096

// StartScan begins to copy the live items as they are now. A class has one scan at a time.
func (c *Class) StartScan(into *frame.Snapshot) {
	c.scanning, c.stepped = true, c.Seq
	c.Packing.StartScan(into.Add)
}

// Scanning reports whether a scan has begun and is not done.
func (c *Class) Scanning() bool { return c.scanning }

// StepScan copies some more items. It copies them faster than events add them, so the
// scan ends even under load.
func (c *Class) StepScan() (done bool) {
	items := max(scanStep, 4*int(c.Seq-c.stepped))
	done = c.Packing.ContinueScan(items)
	c.scanning, c.stepped = !done, c.Seq
	return done
}
