package embedded

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// A frozen worker gets its share of the calls for as long as it is connected, which under the server's pings is
// six minutes. Shorter pings would also drop any client that reads its socket only while it waits for a reply.
// So the bus closes just the connections of workers, which send at least twice a second.
const (
	silencePoll = 2 * time.Second
	silentPolls = 4
	// workerSubject is one to which only a worker that takes calls subscribes.
	workerSubject = "$SRV.PING.fragpack"
)

// dropSilentWorkers runs until ctx ends. It counts polls and not time, in case this process is the one that froze.
func (s *Server) dropSilentWorkers(ctx context.Context) {
	type worker struct {
		sent        int64
		silentPolls int
	}
	ticker := time.NewTicker(silencePoll)
	defer ticker.Stop()
	for before := map[uint64]worker{}; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		srv, now := s.current.Load(), map[uint64]worker{}
		// The server's filter by subject needs an account, whose listing races with a client that is connecting.
		listed, err := srv.Connz(&server.ConnzOptions{Subscriptions: true, Limit: math.MaxInt32})
		if err != nil {
			continue
		}
		for _, conn := range listed.Conns {
			if !slices.Contains(conn.Subs, workerSubject) {
				continue
			}
			w := worker{sent: conn.InMsgs}
			if earlier := before[conn.Cid]; earlier.sent == w.sent {
				w.silentPolls = earlier.silentPolls + 1
			}
			now[conn.Cid] = w
			if w.silentPolls >= silentPolls && srv.DisconnectClientByID(conn.Cid) == nil {
				s.log.Warn("closed the connection of a worker that is silent", "address", conn.IP)
			}
		}
		before = now
	}
}
