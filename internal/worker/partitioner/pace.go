package partitioner

import "time"

// The bus's cost is per message, and a round sends one for each busy class. While the bus keeps up, a round
// starts as soon as there is a request. Once writes queue, a pause lets each carry more requests.
const (
	// A round's writes queue for half of its length on average. So the pause ends about when the last is acknowledged.
	pauseFactor  = 2
	longestPause = 100 * time.Millisecond
)

// pacer says how long to pause between rounds.
type pacer struct {
	latest, before time.Duration // for how long the writes of two rounds have queued
}

func (p *pacer) note(queued time.Duration) { p.latest, p.before = queued, p.latest }

// pause goes by the lesser of the two, because a single stall is no reason to hold up the next requests too.
func (p *pacer) pause() time.Duration {
	return min(pauseFactor*min(p.latest, p.before), longestPause)
}
