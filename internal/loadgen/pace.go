package loadgen

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"
)

// Rate is arrivals a second.
type Rate float64

// MaxRate sends as fast as the answers come.
const MaxRate Rate = 0

// MarshalText implements [encoding.TextMarshaler].
func (r Rate) MarshalText() ([]byte, error) {
	if r == MaxRate {
		return []byte("max"), nil
	}
	return fmt.Appendf(nil, "%g/s", float64(r)), nil
}

// UnmarshalText reads 50k/s, 50000, 1.5M/s, 600/m or max.
func (r *Rate) UnmarshalText(text []byte) error {
	count, period, _ := strings.Cut(strings.TrimSpace(string(text)), "/")
	if string(text) == "max" {
		*r = MaxRate
		return nil
	}
	number := strings.TrimRight(count, "kKM")
	scale := map[string]float64{"": 1, "k": 1e3, "K": 1e3, "M": 1e6}[count[len(number):]]
	seconds := map[string]float64{"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}[period]
	n, err := strconv.ParseFloat(number, 64)
	*r = Rate(n * scale / seconds)
	if err != nil || !(1e-6 <= *r && *r <= 1e9) {
		return fmt.Errorf("%q is not a rate; write it like 50k/s, 50000, 1.5M/s, 600/m or max", text)
	}
	return nil
}

// pacer says when things are due, as times since the start. It never looks at
// the answers, so a slow deployment cannot slow the schedule.
type pacer struct {
	rate                            Rate
	leaveRate, updateRate, moveRate float64 // of one user, per nanosecond
	vanish                          float64
	random                          *rand.Rand
	arrival                         float64 // nanoseconds

	// Only the actions of the slices up to now are kept in order: a heap of
	// half a million would cost more than all else that the sender does.
	soon  actions
	later map[int64][]action // by slice of time
	slice int64              // the first that is in later
}

const sliceLength = 50 * time.Millisecond

func newPacer(o Options) pacer {
	p := pacer{rate: o.Rate, vanish: o.Vanish, random: rand.New(rand.NewPCG(o.Seed, 2)), later: map[int64][]action{}}
	if o.Hold > 0 {
		p.leaveRate = 1 / float64(o.Hold)
	}
	if o.Drift > 0 {
		p.updateRate = 1 / float64(o.UpdateEvery)
	}
	if o.CellTime > 0 {
		p.moveRate = 1 / float64(o.CellTime)
	}
	return p
}

// nextArrival moves the Poisson process on. At MaxRate an arrival is due now.
func (p *pacer) nextArrival(now time.Duration) time.Duration {
	if p.rate == MaxRate {
		return now
	}
	p.arrival += p.random.ExpFloat64() / float64(p.rate) * float64(time.Second)
	return time.Duration(p.arrival)
}

// schedule plans a user's next action, if it has one. Its kinds are all
// exponential, and so have no memory: each action can be drawn after the one before.
func (p *pacer) schedule(now time.Duration, tag uint64) {
	rate := p.leaveRate + p.updateRate + p.moveRate
	if rate == 0 {
		return
	}
	a := action{due: now + time.Duration(min(p.random.ExpFloat64()/rate, math.MaxInt64/2)), tag: tag}
	switch {
	case p.updateRate > 0 && p.random.Float64()*rate < p.updateRate:
		a.kind = updates
	case p.moveRate > 0 && p.random.Float64()*(rate-p.updateRate) < p.moveRate:
		a.kind = handsOver
	case p.vanish > 0 && p.random.Float64() < p.vanish:
		a.kind = vanishes
	}
	if slice := int64(a.due / sliceLength); slice < p.slice {
		p.soon.push(a)
	} else {
		p.later[slice] = append(p.later[slice], a)
	}
}

// nextAction removes and returns the first action, if it is due before a given time.
func (p *pacer) nextAction(before time.Duration) (action, bool) {
	for ; len(p.soon) == 0 && p.slice <= int64(before/sliceLength); p.slice++ {
		for _, d := range p.later[p.slice] {
			p.soon.push(d)
		}
		delete(p.later, p.slice)
	}
	if len(p.soon) == 0 || p.soon[0].due >= before {
		return action{}, false
	}
	return p.soon.pop(), true
}

// action is the next thing that a user does.
type action struct {
	due  time.Duration
	tag  uint64
	kind actionKind
}

type actionKind uint8

const (
	leaves actionKind = iota
	updates
	vanishes // leaves, and sends no release
	handsOver
	arrives
)

// actions is a min-heap by time; container/heap would box every entry.
type actions []action

const fanOut = 4

func (h *actions) push(d action) {
	s, i := append(*h, d), len(*h)
	for ; i > 0 && s[(i-1)/fanOut].due > d.due; i = (i - 1) / fanOut {
		s[i] = s[(i-1)/fanOut]
	}
	s[i], *h = d, s
}

func (h *actions) pop() action {
	s := *h
	first, last, i := s[0], s[len(s)-1], 0
	for n := len(s) - 1; fanOut*i+1 < n; {
		least := fanOut*i + 1
		for child := least + 1; child <= min(fanOut*i+fanOut, n-1); child++ {
			if s[child].due < s[least].due {
				least = child
			}
		}
		if s[least].due >= last.due {
			break
		}
		s[i], i = s[least], least
	}
	s[i], *h = last, s[:len(s)-1]
	return first
}
