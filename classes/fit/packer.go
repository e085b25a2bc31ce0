// Package fit packs the fragile items of one class into bins, on-line.
//
// A [Packer] is a pure state machine: it has no clock, no I/O and no
// goroutine, and its choices depend only on the items that are live and the
// bins that they are in (and, for next fit, on which bin is active).
package fit

import (
	"errors"
	"fmt"
)

// MaxIDBytes is the length of the longest item id.
const MaxIDBytes = 256

const (
	maxFragility = 1e300   // leaves room to add without overflow
	maxItems     = 1 << 30 // slots and bin numbers are 32 bits wide
)

// Item is something to pack. A live item is identified by Cell and ID.
type Item struct {
	Cell, ID string
	W, F     float64 // weight and fragility, 0 < W ≤ F
}

// Placement is a live item and the number of its bin within its cell.
type Placement struct {
	Item
	Bin int
}

// Terms are the placement options of one request. The zero value sets none.
type Terms struct {
	// MaxBins is how many non-empty bins the item's cell may have; 0 is no limit.
	// At the limit the item takes any bin that it fits, whatever the policy prefers.
	MaxBins int
	// Expiry replaces the item's, unless the request is refused.
	Expiry Expiry
	// Closes has the budget count numbers instead: the bins numbered at or above MaxBins take no
	// new item, and an item that is updated leaves such a bin if it can.
	Closes bool
	// Moves has an item that is updated take another non-empty bin, if that is cheaper by more than MoveGain.
	Moves    bool
	MoveGain float64
}

// The reasons for which a [Packer] refuses an item.
var (
	ErrInvalid = errors.New("an item needs 0 < w ≤ f ≤ 1e300 and an id of at most 256 bytes")
	ErrIDInUse = errors.New("a live item has this id, with another weight or fragility")
	ErrFull    = errors.New("the packer holds as many items as it may")
	ErrBlocked = errors.New("the item fits no bin, and its cell may not open another")
	ErrNotLive = errors.New("no live item has this cell and id")
)

// Packer holds the bins of one class, cell by cell. It is not safe for
// concurrent use.
type Packer struct {
	policy   Policy
	maxLive  int
	mostBins int // that a cell can have had
	items    items
	cells    cells
	bins     int    // non-empty ones, in all cells
	fill     uint64 // Σ w/f in units of 2^-32; whole numbers do not drift
	scan     scan
	expiries expiries
	tags     slab[uint64] // by slot

	prefetched int32
}

// New returns an empty Packer that holds up to maxLive items. It panics if
// the policy is not one of [Policies].
func New(policy Policy, maxLive int) *Packer {
	p := &Packer{items: newItems(), cells: newCells()}
	p.Reconfigure(policy, maxLive)
	p.mostBins = p.maxLive
	return p
}

// Reconfigure changes what [New] was given, for later requests. No item moves or leaves.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) Reconfigure(policy Policy, maxLive int) {
	if _, err := ParsePolicy(string(policy)); err != nil {
		panic(err)
	}
	for slot := range p.cells.slab.size {
		if c := *p.cells.slab.at(slot); c != nil {
			c.maxBins = -1 // until its next request
			if policy != p.policy {
				c.dropIndexes()
			}
		}
	}
	p.policy, p.maxLive, p.mostBins = policy, min(maxLive, maxItems), maxItems
}

// Assign puts an item in a bin and returns the bin's number. If the same item
// is live already, it returns the bin that it has, and repeat is true.
func (p *Packer) Assign(it Item) (bin int, repeat bool, err error) { return p.AssignOn(Terms{}, it) }

// AssignOn is Assign with placement options.
func (p *Packer) AssignOn(options Terms, it Item) (bin int, repeat bool, err error) {
	if !it.valid() {
		return 0, false, ErrInvalid
	}
	c := p.cells.open(it.Cell)
	c.adopt(options)
	hash := p.items.hash(c.slot, it.ID)
	if slot := p.items.find(hash, c.slot, it.ID); slot != none {
		live := p.items.at(slot)
		if live.w != it.W || live.f != it.F {
			return 0, false, ErrIDInUse
		}
		p.renew(slot, options.Expiry)
		return int(live.bin), true, nil
	}
	if p.items.count >= p.maxLive {
		p.cells.closeIfEmpty(c)
		return 0, false, ErrFull
	}
	number := c.choose(p.policy, it.W, it.F)
	if number == none {
		return 0, false, ErrBlocked
	}
	p.renew(p.place(c, hash, it, number), options.Expiry)
	c.active = number
	return int(number), false, nil
}

// Restore puts an item back in the bin that an earlier Packer chose, without
// choosing again. Active says that the bin is next fit's active one, as it is
// whenever an assignment is replayed.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) Restore(pl Placement, active bool) error {
	if err := p.check(pl); err != nil {
		return err
	}
	c := p.cells.open(pl.Cell)
	hash := p.items.hash(c.slot, pl.ID)
	if p.items.find(hash, c.slot, pl.ID) != none {
		return fmt.Errorf("item %q is live already", pl.ID)
	}
	c.dropIndexes()
	p.place(c, hash, pl.Item, int32(pl.Bin))
	if active {
		c.active = int32(pl.Bin)
	}
	return nil
}

func (p *Packer) check(pl Placement) error {
	if !pl.valid() {
		return ErrInvalid
	}
	if pl.Bin < 0 || pl.Bin >= p.mostBins {
		return fmt.Errorf("bin %d cannot exist among %d items", pl.Bin, p.mostBins)
	}
	return nil
}

// place stores a new item, and returns its slot.
func (p *Packer) place(c *cell, hash uint32, it Item, number int32) int32 {
	p.scan.touch(c)
	slot := p.items.insert(hash, it.ID, item{cell: c.slot, parity: p.scan.parity})
	p.putIn(c, slot, it.W, it.F, number)
	return slot
}

// putIn gives a stored item that is in no bin its size and its bin.
func (p *Packer) putIn(c *cell, slot int32, w, f float64, number int32) {
	it := p.items.at(slot)
	it.w, it.f, it.bin = w, f, number
	p.bins += c.add(&p.items, slot)
	p.fill += share(w, f)
}

// takeOut takes an item out of its bin, and leaves it stored.
func (p *Packer) takeOut(c *cell, slot int32) {
	it := p.items.at(slot)
	p.scan.touch(c)
	p.save(slot)
	p.bins -= c.remove(&p.items, slot)
	p.fill -= share(it.w, it.f)
}

// Release takes a live item out of its bin, or returns false if there is none.
func (p *Packer) Release(cellName, id string) (Placement, bool) {
	c, hash, slot := p.locate(cellName, id)
	if slot == none {
		return Placement{}, false
	}
	it := p.items.at(slot)
	gone := Placement{Item{cellName, id, it.w, it.f}, int(it.bin)}
	p.takeOut(c, slot)
	p.expiries.remove(slot)
	p.items.remove(hash, slot)
	p.cells.closeIfEmpty(c)
	return gone, true
}

func (p *Packer) locate(cellName, id string) (c *cell, hash uint32, slot int32) {
	c = p.cells.find(cellName)
	if c == nil {
		return nil, 0, none
	}
	hash = p.items.hash(c.slot, id)
	return c, hash, p.items.find(hash, c.slot, id)
}

func (it Item) valid() bool {
	return 0 < it.W && it.W <= it.F && it.F <= maxFragility && len(it.ID) <= MaxIDBytes
}

const shareUnit = 1 << 32

func share(w, f float64) uint64 { return uint64(int64(w / f * shareUnit)) }
