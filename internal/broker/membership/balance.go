package membership

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"
)

// A joining worker takes load until it is nearly level. After that, it takes a
// clear and lasting difference to move anything, so that noise never does.
const (
	joinGap  = 0.1 // of the giver's load
	driftGap = 0.3
	// driftGain is the least that a later move must take off the giver's load.
	driftGain = 0.05
	// driftFloor is a gap, in requests a second, that is not worth a move.
	driftFloor = 100
	cooldown   = 10 * time.Second
)

// revise returns the next plan. Unless evict is set, workers whose lease has
// run out keep their duties.
func (v *View) revise(evict bool) Plan {
	b := balancer{owners: map[Duty]string{Partitioner: ""}, weight: map[Duty]float64{}, load: map[string]float64{}}
	maps.Copy(b.owners, v.Plan.Owners)
	next := Plan{Version: version, Owners: b.owners, Moved: v.Plan.Moved}
	var joiners []*Record
	for _, m := range v.Members() {
		for _, d := range m.Wanted {
			b.owners[d] = v.Plan.Owners[d]
		}
		if !m.Leaving {
			b.members, next.Members = append(b.members, m), append(next.Members, m.Node)
			if !slices.Contains(v.Plan.Members, m.Node) {
				joiners = append(joiners, m)
			}
		}
	}
	loads := v.Loads()
	for d, owner := range b.owners {
		// The partitioner weighs nothing, or its worker would get no class at all.
		if d != Partitioner {
			b.weight[d] = 1 + loads[d]
		}
		m, known := v.records[owner]
		if (v.alive(m) && m.accepts(d)) || (known && !v.alive(m) && !evict) {
			b.load[owner] += b.weight[d]
		} else {
			b.owners[d] = ""
		}
	}
	b.placeOrphans()
	if len(joiners) > 0 {
		b.level(joiners, joinGap, 0, 0)
	} else if v.now.Sub(v.Plan.Moved).Abs() > cooldown {
		b.level(b.members, driftGap, driftGain, driftFloor)
	}
	for d, owner := range v.Plan.Owners {
		if b.owners[d] != owner {
			next.Moved = v.now
		}
	}
	return next
}

type balancer struct {
	members []*Record // those that take duties
	owners  map[Duty]string
	weight  map[Duty]float64
	load    map[string]float64
}

func (b *balancer) heaviestFirst(of func(owner string) bool) (duties []Duty) {
	for d, owner := range b.owners {
		if of(owner) {
			duties = append(duties, d)
		}
	}
	slices.SortFunc(duties, func(x, y Duty) int {
		return cmp.Or(cmp.Compare(b.weight[y], b.weight[x]), cmp.Compare(x, y))
	})
	return duties
}

func (b *balancer) lightest(among []*Record, d Duty) (best *Record) {
	for _, m := range among {
		if m.accepts(d) && (best == nil || b.load[m.Node] < b.load[best.Node]) {
			best = m
		}
	}
	return best
}

func (b *balancer) give(d Duty, node string) {
	b.load[b.owners[d]] -= b.weight[d]
	b.load[node] += b.weight[d]
	b.owners[d] = node
}

func (b *balancer) placeOrphans() {
	for _, d := range b.heaviestFirst(func(owner string) bool { return owner == "" }) {
		if m := b.lightest(b.members, d); m != nil {
			b.give(d, m.Node)
		}
	}
}

// level offers each duty once, heaviest first, so that few moves do the job.
// A duty moves only if that lowers the greater of the two loads, and only to a
// worker that is below its share.
func (b *balancer) level(takers []*Record, leastGap, leastGain, floor float64) {
	share, least, most := 0.0, math.Inf(1), 0.0
	for _, m := range b.members {
		share, least = share+b.load[m.Node]/float64(len(b.members)), min(least, b.load[m.Node])
	}
	for owner, load := range b.load {
		if owner != "" {
			most = max(most, load)
		}
	}
	if most-least <= max(floor, leastGap*share) { // as is usual, which spares the sorting
		return
	}
	for _, d := range b.heaviestFirst(func(owner string) bool { return owner != "" && b.load[owner] > share }) {
		taker, giver := b.lightest(takers, d), b.owners[d]
		if taker == nil {
			continue
		}
		given, taken, weight := b.load[giver], b.load[taker.Node], b.weight[d]
		gap := given - taken
		// A duty that would tip the balance the other way stays, so that the lighter duties
		// after it can close the gap.
		overshoots := (given-weight < share*(1-joinGap) || taken+weight > share*(1+joinGap)) && 2*weight > gap
		if gap > max(floor, leastGap*given) && min(weight, gap-weight) > leastGain*given && taken < share && given > share &&
			(!overshoots || taken == 0) {
			b.give(d, taker.Node)
		}
	}
}
