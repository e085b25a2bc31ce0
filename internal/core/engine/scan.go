package engine

import "github.com/fragpack/fragpack/internal/core/frame"

// scanStep is the fewest items copied between two frames: a fraction of a millisecond.
const scanStep = 4096

// StartScan begins to copy the live items as they are now. A class has one scan at a time.
func (c *Class) StartScan(into *frame.Snapshot) {
	c.scanning, c.stepped, c.scanInto, c.unscanned = true, c.Seq, into, nil
	c.Packing.StartScan(into.Add)
}

// StartSnapshot is StartScan for all that a recovery needs.
func (c *Class) StartSnapshot(into *frame.Snapshot) {
	c.StartScan(into)
	into.Effective, c.unscanned = c.stored, c.tombstones.queue
}

// Scanning reports whether a scan has begun and is not done.
func (c *Class) Scanning() bool { return c.scanning }

// StepScan copies some more items. It copies them faster than events add them, so the
// scan ends even under load.
func (c *Class) StepScan() (done bool) {
	items := max(scanStep, 4*int(c.Seq-c.stepped))
	tombstones := min(items, len(c.unscanned))
	for _, tombstone := range c.unscanned[:tombstones] {
		c.scanInto.AddTombstone(tombstone)
	}
	c.unscanned = c.unscanned[tombstones:]
	done = c.Packing.ContinueScan(items) && len(c.unscanned) == 0
	if done {
		c.scanInto, c.unscanned = nil, nil
	}
	c.scanning, c.stepped = !done, c.Seq
	return done
}
