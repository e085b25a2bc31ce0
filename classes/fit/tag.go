package fit

// Tag is what a caller keeps with a live item. It plays no part in any choice.
type Tag struct {
	Number uint64
	Flag   bool
}

// Tag returns a live item's tag, or false if there is no such item.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) Tag(cellName, id string) (Tag, bool) {
	_, _, slot := p.locate(cellName, id)
	if slot == none {
		return Tag{}, false
	}
	return p.tagOf(slot), true
}

// SetTag replaces a live item's tag. Tags take no memory until one is set.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) SetTag(cellName, id string, tag Tag) {
	_, _, slot := p.locate(cellName, id)
	if slot == none {
		return
	}
	p.save(slot)
	for p.tags.size <= slot {
		p.tags.take()
	}
	it := p.items.at(slot)
	*p.tags.at(slot), it.tagged = tag.Number, plainTag
	if tag.Flag {
		it.tagged = flaggedTag
	}
}

// tagState is the part of a tag that fits beside its item.
type tagState uint8

const (
	noTag tagState = iota
	plainTag
	flaggedTag
)

func (p *Packer) tagOf(slot int32) Tag {
	if state := p.items.at(slot).tagged; state != noTag {
		return Tag{*p.tags.at(slot), state == flaggedTag}
	}
	return Tag{}
}
