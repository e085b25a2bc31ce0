package partitioner

import (
	"context"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"
)

// throttle holds the partitioner to [Job.WriteRate]. Arrivals then wait in their stream,
// and producers are refused once that is full. A nil throttle does nothing.
type throttle struct {
	limiter *rate.Limiter
	conn    *nats.Conn
	sent    uint64 // by the connection, at the end of the last round
	read    int    // in this round
}

func newThrottle(bytesPerSecond int, conn *nats.Conn) *throttle {
	if bytesPerSecond == 0 {
		return nil
	}
	return &throttle{
		limiter: rate.NewLimiter(rate.Limit(bytesPerSecond), bytesPerSecond), conn: conn, sent: conn.Stats().OutBytes,
	}
}

// endsRound counts an arrival, and reports whether the round is as large as keeps the pause after it short.
func (t *throttle) endsRound(arrivalBytes int) bool {
	const roundsPerSecond = 40
	if t == nil {
		return false
	}
	t.read += arrivalBytes
	return t.read >= t.limiter.Burst()/roundsPerSecond
}

// wait pauses after a round, for a second at most.
func (t *throttle) wait(ctx context.Context) {
	if t == nil {
		return
	}
	sent := t.conn.Stats().OutBytes
	bytes := min(t.read+int(sent-t.sent), t.limiter.Burst())
	t.sent, t.read = sent, 0
	if pause := t.limiter.ReserveN(time.Now(), bytes).Delay(); pause > 0 {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}
