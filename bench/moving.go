package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sort"
	"strconv"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/files/itemfile"
)

// The section in this file counts bins and moves, so it gives the same figures on any machine.

const reportsInAStay = 30

// motion starts a user, and returns its signal's offset in dB at each report.
type motion struct {
	name  string
	start func(*rand.Rand) func() float64
}

// wandering has normal steps of some size, and a pull back to where the signal began.
func wandering(name string, stepDB, memory float64) motion {
	return motion{name, func(random *rand.Rand) func() float64 {
		offset := 0.0
		return func() float64 {
			offset = memory*offset + stepDB*random.NormFloat64()
			return offset
		}
	}}
}

// jumping is as modems report: most readings repeat the last, and the others jump by whole decibels.
func jumping(stepDB float64) motion {
	const changes, memory = 0.4, 0.9
	return motion{fmt.Sprintf("driving, in jumps of %g dB a report", stepDB), func(random *rand.Rand) func() float64 {
		offset := 0.0
		return func() float64 {
			if random.Float64() < changes {
				jump := stepDB / math.Sqrt(2*changes) * random.ExpFloat64() * float64(2*random.IntN(2)-1)
				offset = memory*offset + math.Round(jump)
			}
			return offset
		}
	}}
}

// recorded follows the drives of a log from a random place on, and back again from their ends. Its offsets
// are from the signal at that place, or else are the recorded signals themselves.
func recorded(path string, stride int, relative bool) motion {
	var drives [][]float64
	places := map[string]int{}
	rows := must(itemfile.Open(path, nil, itemfile.Options{
		Columns: []string{"id=device"}, Constants: []string{"min_snr_db=-14"},
	}))
	for row, err := rows.Next(); err == nil; row, err = rows.Next() {
		if _, known := places[row.ID]; !known {
			places[row.ID], drives = len(drives), append(drives, nil)
		}
		drives[places[row.ID]] = append(drives[places[row.ID]], row.SignalDBm.Value)
	}
	check(rows.Close())
	return motion{fmt.Sprintf("recorded drives, every %d s", stride), func(random *rand.Rand) func() float64 {
		drive := drives[random.IntN(len(drives))]
		at := random.IntN(len(drive))
		first := 0.0
		if relative {
			first = drive[at]
		}
		return func() float64 {
			at = (at + stride) % (2 * len(drive))
			return drive[min(at, 2*len(drive)-1-at)] - first
		}
	}}
}

// movingCell is the users of one cell. Each reports at the rate reportsInAStay, and leaves at the rate 1.
type movingCell struct {
	motion
	local  *engine.Local
	next   func() codec.Request
	random *rand.Rand
	users  []mover
	tally  *bound.Tally

	arrivals, lost, updates, moves int
}

type mover struct {
	codec.Request
	offset func() float64
}

func newMovingCell(m mix, how motion, rules config.Rules) *movingCell {
	return &movingCell{
		motion: how, local: must(engine.NewLocal(rules)), next: m.items(1),
		random: rand.New(rand.NewPCG(1, 7)), tally: bound.NewWithUpdates(),
	}
}

func (c *movingCell) decide(r codec.Request) codec.Event {
	e := decide(c.local, r)
	c.tally.Apply(&e)
	return e
}

func (c *movingCell) arrive() {
	c.arrivals++
	user := mover{c.next(), c.start(c.random)}
	user.ID, user.Cell = strconv.Itoa(c.arrivals), ""
	if c.decide(user.Request).Kind == codec.Assigned {
		c.users = append(c.users, user)
	} else {
		c.lost++
	}
}

// act has a random user report or leave. One whose report is blocked is dropped.
func (c *movingCell) act() {
	i := c.random.IntN(len(c.users))
	r := c.users[i].Request
	if c.random.IntN(reportsInAStay+1) > 0 {
		r.Op, r.SignalDBm.Value = codec.Update, max(r.SignalDBm.Value+c.users[i].offset(), noiseDBm+r.MinSNRDB.Value)
		if e := c.decide(r); e.Kind == codec.Updated {
			c.updates++
			if e.Bin != e.FromBin {
				c.moves++
			}
			return
		}
		c.lost++
	}
	r.Op = codec.Release
	c.decide(r)
	c.users[i], c.users = c.users[len(c.users)-1], c.users[:len(c.users)-1]
}

// overBound keeps n users in the cell, and returns the bins over the lower bound, and the moves an update.
func (c *movingCell) overBound(n int) string {
	const warmUp, steps = 100, 300_000
	bins, least := 0, 0
	for step := range warmUp*n + steps {
		for len(c.users) < n {
			c.arrive()
		}
		if step == warmUp*n {
			c.updates, c.moves = 0, 0
		}
		if step >= warmUp*n && step%n == 0 {
			bins, least = bins+c.local.Bins(), least+c.tally.Bins()
		}
		c.act()
	}
	return fmt.Sprintf("%.2f, %.2f", float64(bins)/float64(least), float64(c.moves)/float64(c.updates))
}

// lostShare offers the cell Poisson arrivals, and returns the share of them that is blocked or dropped.
func (c *movingCell) lostShare(erlangs float64) float64 {
	const warmUp, arrivals = 1000, 20_000
	lostBefore := 0
	for c.arrivals < warmUp+arrivals {
		if c.arrivals == warmUp {
			lostBefore = c.lost
		}
		if c.random.Float64()*(erlangs+float64((reportsInAStay+1)*len(c.users))) < erlangs {
			c.arrive()
		} else {
			c.act()
		}
	}
	return float64(c.lost-lostBefore) / arrivals
}

func withGain(gain string, maxBins int) config.Rules {
	rules := config.MobileRules()
	check(rules.MoveGain.UnmarshalText([]byte(gain)))
	rules.MaxBins = maxBins
	return rules
}

func moving(*lab) {
	users, gains := loadgensUsers(), []string{"off", "0.2", "0.05", "0.01"}
	still, walking := wandering("still", 0, 1), wandering("walking, 0.7 dB a report", 0.7, 0.97)
	driving := wandering("driving, in steady steps of 2.45 dB", 2.45, 0.9)
	motions := []motion{still, walking, jumping(2.5), driving}
	if *drives != "" {
		motions = append(motions, recorded(*drives, 1, true), recorded(*drives, 2, true))
	}
	line := func(name string, figure func(gain string) string) {
		columns := []string{name}
		for _, gain := range gains {
			columns = append(columns, figure(gain))
		}
		row(columns...)
	}
	overBound := func(name string, m mix, how motion, n int) {
		line(name, func(gain string) string { return newMovingCell(m, how, withGain(gain, 0)).overBound(n) })
	}
	header(append([]string{"bins over the bound, and moves an update, at the gain"}, gains...)...)
	for _, how := range motions {
		overBound(how.name, users, how, 100)
	}
	for _, n := range []int{30, 300} {
		overBound(fmt.Sprint("in jumps, with ", n, " users"), users, jumping(2.5), n)
	}
	for _, m := range spreads()[1:4] {
		overBound("in jumps, from "+m.name, m, jumping(2.5), 100)
	}
	fmt.Println()
	gains = []string{"off", "0.05"}
	header(append([]string{"erlangs on 16 channels at 2% blocked or dropped, at the gain"}, gains...)...)
	for _, m := range []mix{normalUsers(-100, 4, -18, -14, -14, -9, -5), users} {
		for _, how := range []motion{still, walking, driving} {
			line(m.name+", "+how.name, func(gain string) string {
				return strconv.Itoa(sort.Search(128, func(erlangs int) bool {
					return newMovingCell(m, how, withGain(gain, 16)).lostShare(float64(erlangs+1)) > 0.02
				}))
			})
		}
	}
}
