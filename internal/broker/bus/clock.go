package bus

import "time"

// Now returns the time by the clock of the bus, which stamps the stored messages.
func (b *Bus) Now() time.Time { return time.Now().Add(time.Duration(b.clockAhead.Load())) }

// noteClock takes in a time that the bus read between a request and now. The
// estimate moves only as far as it must, so a slow reply does not disturb it.
func (b *Bus) noteClock(requested, read time.Time) {
	if !read.IsZero() {
		b.clockAhead.Store(int64(min(max(time.Duration(b.clockAhead.Load()), time.Until(read)), read.Sub(requested))))
	}
}
