// Package airtime finds what users really get on the air. It follows every reading of every user, also those that
// the deployment never hears, and adds up the time that users spend under their SNR or with no channel.
package airtime

import (
	"math"
	"strings"

	"github.com/fragpack/fragpack/codec"
)

// tolerance is by how much a load may pass a fragility, relative to it, before that counts.
const tolerance = 1e-9

// Shares are parts of the users' time. A user's time runs from its first reading to its last, or to its release.
type Shares struct {
	UnderSNR  float64 `json:"under_snr"`
	NoChannel float64 `json:"no_channel"`
}

// Times are sums over users, in the unit of the readings' times.
type Times struct{ All, UnderSNR, NoChannel float64 }

// Plus returns the sum of two.
func (t Times) Plus(u Times) Times {
	return Times{t.All + u.All, t.UnderSNR + u.UnderSNR, t.NoChannel + u.NoChannel}
}

// Shares returns the times as shares.
func (t Times) Shares() Shares {
	if t.All == 0 {
		return Shares{}
	}
	return Shares{t.UnderSNR / t.All, t.NoChannel / t.All}
}

// Cell follows the users of one cell. The zero Cell has none. Times must not go back.
type Cell struct {
	Times
	users    map[string]*user
	channels map[int]*channel
}

type user struct {
	w, f    float64 // by its latest reading
	readAt  int64
	channel *channel // nil if it has none
	place   int      // among the channel's users
	isUnder bool
	under   int64 // for how long, between readAt and its channel's changedAt
}

type channel struct {
	users     []*user
	changedAt int64
	// If the load is within safe, nobody is under its SNR, and the users need no look. Safe is negative while some are.
	load, safe float64
}

// Read takes in a reading. The answer and the drop are the events that it led to, and either may be nil.
func (c *Cell) Read(id string, at int64, w, f float64, answer, drop *codec.Event) {
	if c.users == nil {
		c.users, c.channels = map[string]*user{}, map[int]*channel{}
	}
	u := c.users[id]
	if u == nil {
		u = &user{readAt: at}
		c.users[strings.Clone(id)] = u
	}
	next := u.channel
	c.takeOut(u, at, true)
	if drop != nil {
		next = nil
	} else if answer != nil && answer.Kind != codec.Rejected {
		if next = c.channels[answer.Bin]; next == nil {
			next = &channel{safe: math.Inf(1)}
			c.channels[answer.Bin] = next
		}
	}
	*u = user{w: w, f: f, readAt: at, channel: next}
	if next != nil {
		next.advance(at)
		u.place, next.users = len(next.users), append(next.users, u)
		next.load, next.safe = next.load+w, min(next.safe, f)
		next.judge()
	}
}

// Leave ends a user's stay. Nobody knows when a user who has expired left, so the time since its last reading does
// not count.
func (c *Cell) Leave(id string, at int64, expired bool) {
	if u := c.users[id]; u != nil {
		c.takeOut(u, at, !expired)
		delete(c.users, id)
	}
}

// takeOut takes a user out of its channel, and may count its time since its latest reading.
func (c *Cell) takeOut(u *user, at int64, count bool) {
	spent := Times{All: float64(at - u.readAt)}
	if ch := u.channel; ch == nil {
		spent.NoChannel = spent.All
	} else {
		ch.advance(at)
		spent.UnderSNR = float64(u.under)
		last := ch.users[len(ch.users)-1]
		ch.users[u.place], last.place = last, u.place
		ch.users, ch.load = ch.users[:len(ch.users)-1], ch.load-u.w
		if u.w > ch.load { // most of the sum's digits are gone
			ch.safe = -1
		}
		ch.judge()
	}
	if count {
		c.Times = c.Plus(spent)
	}
}

func (ch *channel) advance(to int64) {
	if ch.safe < 0 {
		for _, u := range ch.users {
			if u.isUnder {
				u.under += to - ch.changedAt
			}
		}
	}
	ch.changedAt = to
}

// judge finds who is under its SNR after a change.
func (ch *channel) judge() {
	if ch.safe >= 0 && ch.load <= ch.safe {
		return
	}
	ch.load, ch.safe = 0, math.Inf(1)
	for _, u := range ch.users {
		ch.load += u.w
	}
	for _, u := range ch.users {
		u.isUnder, ch.safe = ch.load > u.f*(1+tolerance), min(ch.safe, u.f)
		if u.isUnder {
			ch.safe = -1
		}
	}
}
