package worker

import (
	"context"
	"time"
)

const (
	// leaveServerAfter is how long the lease may go without a renewal before the worker suspects its server.
	leaveServerAfter = 3 * time.Second
	serverCheck      = 250 * time.Millisecond
)

// watchServer moves the worker to another server when its own is cut off from the cluster.
// Such a server still answers pings, so the client library would stay with it.
func (w *Worker) watchServer(ctx context.Context) {
	conn := w.bus.Conn
	for wait := leaveServerAfter; ; {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
		silence := min(time.Since(*w.renewed.Load()), time.Since(w.bus.ConnectedSince()))
		wait = max(leaveServerAfter-silence, serverCheck)
		if silence > leaveServerAfter && len(conn.Servers()) > 1 && conn.IsConnected() && w.bus.IsCutOff(ctx) {
			w.log.Warn("no stream can be reached through this server; trying another", "server", conn.ConnectedServerName())
			_ = conn.ForceReconnect() // it fails only if the connection is closed
		}
	}
}
