package fit

// Update gives a live item a new weight and fragility, and returns the bin that
// it is in and the bin that it was in. It stays if it still fits, unless the options
// have it move. Otherwise it is placed as a new item would be. After an error it is as it was.
func (p *Packer) Update(options Terms, it Item) (bin, from int, err error) {
	if !it.valid() {
		return 0, 0, ErrInvalid
	}
	c, _, slot := p.locate(it.Cell, it.ID)
	if slot == none {
		return 0, 0, ErrNotLive
	}
	c.adopt(options)
	old, active := *p.items.at(slot), c.active
	p.takeOut(c, slot)
	number := c.rechoose(p.policy, options, old.bin, it.W, it.F)
	if number == none {
		p.putIn(c, slot, old.w, old.f, old.bin)
		return 0, 0, ErrBlocked
	}
	p.putBack(c, slot, Placement{it, int(number)}, active)
	p.renew(slot, options.Expiry)
	return int(number), int(old.bin), nil
}

// rechoose returns the bin for an item that was taken out of its own, or none.
func (c *cell) rechoose(policy Policy, options Terms, own int32, w, f float64) int32 {
	switch keeps := c.bins[own].keeps(w, f); {
	case !keeps || c.bins[own].closed:
		if number := c.choose(policy, w, f); number != none || !keeps {
			return number
		}
	case options.Moves && c.spreads(policy):
		return c.spread(own, w, f, options.MoveGain)
	case options.Moves:
		return c.better(own, w, f, options.MoveGain)
	}
	return own
}

// RestoreUpdate repeats an update that an earlier Packer made, without choosing again.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) RestoreUpdate(pl Placement) error {
	if err := p.check(pl); err != nil {
		return err
	}
	c, _, slot := p.locate(pl.Cell, pl.ID)
	if slot == none {
		return ErrNotLive
	}
	c.dropIndexes()
	active := c.active
	p.takeOut(c, slot)
	p.putBack(c, slot, pl, active)
	return nil
}

// putBack ends an update. An item that moves makes its new bin the active one, as
// an arrival would. One that stays leaves the active bin as it was before.
func (p *Packer) putBack(c *cell, slot int32, pl Placement, active int32) {
	c.active = active
	if int32(pl.Bin) != p.items.at(slot).bin {
		c.active = int32(pl.Bin)
	}
	p.putIn(c, slot, pl.W, pl.F, int32(pl.Bin))
}
