package load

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
	rate    Rate
	hold    time.Duration
	random  *rand.Rand
	arrival float64 // nanoseconds

	// Only the departures of the slices up to now are kept in order: a heap of
	// half a million would cost more than all else that the sender does.
	soon  departures
	later map[int64][]departure // by slice of time
	slice int64                 // the first that is in later
}

const sliceLength = 50 * time.Millisecond

func newPacer(o Options) pacer {
	return pacer{rate: o.Rate, hold: o.Hold, random: rand.New(rand.NewPCG(o.Seed, 2)), later: map[int64][]departure{}}
}

// nextArrival moves the Poisson process on. At MaxRate an arrival is due now.
func (p *pacer) nextArrival(now time.Duration) time.Duration {
	if p.rate == MaxRate {
		return now
	}
	p.arrival += p.random.ExpFloat64() / float64(p.rate) * float64(time.Second)
	return time.Duration(p.arrival)
}

// stay gives an arrival an exponential holding time.
func (p *pacer) stay(arrived time.Duration, tag uint64) {
	d := departure{arrived + time.Duration(min(p.random.ExpFloat64()*float64(p.hold), math.MaxInt64/2)), tag}
	if slice := int64(d.due / sliceLength); slice < p.slice {
		p.soon.push(d)
	} else {
		p.later[slice] = append(p.later[slice], d)
	}
}

// nextDeparture removes and returns the first departure, if it is due before a given time.
func (p *pacer) nextDeparture(before time.Duration) (departure, bool) {
	for ; len(p.soon) == 0 && p.slice <= int64(before/sliceLength); p.slice++ {
		for _, d := range p.later[p.slice] {
			p.soon.push(d)
		}
		delete(p.later, p.slice)
	}
	if len(p.soon) == 0 || p.soon[0].due >= before {
		return departure{}, false
	}
	return p.soon.pop(), true
}

type departure struct {
	due time.Duration
	tag uint64
}

// departures is a min-heap by time; container/heap would box every entry.
type departures []departure

const fanOut = 4

func (h *departures) push(d departure) {
	s, i := append(*h, d), len(*h)
	for ; i > 0 && s[(i-1)/fanOut].due > d.due; i = (i - 1) / fanOut {
		s[i] = s[(i-1)/fanOut]
	}
	s[i], *h = d, s
}

func (h *departures) pop() departure {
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
