package bus

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// leaveServerAfter is how long the streams may be out of reach before a process suspects its server.
	leaveServerAfter = 3 * time.Second
	serverCheck      = 250 * time.Millisecond
)

// errCutOff is all that can be told from one server's side.
var errCutOff = errors.New("no stream can be reached through this server; it is cut off, or its cluster has no quorum")

// CutOff returns an error while [Bus.LeaveWhenCutOff] finds no stream, for a caller that leaves all looking to that.
func (b *Bus) CutOff() error {
	if b.isAlone.Load() {
		return errCutOff
	}
	return nil
}

// LeaveWhenCutOff reconnects, until it is stopped, whenever the connection's server is cut off from its cluster.
// Such a server still answers pings, so the client library would stay with it. Even one address may lead to another.
//
// It looks at the named streams. Reached, unless nil, spares that by saying when the caller last reached one.
func (b *Bus) LeaveWhenCutOff(log *slog.Logger, reached func() time.Time, names ...Name) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var watching sync.WaitGroup
	watching.Go(func() { b.watchServer(ctx, log, reached, names) })
	return func() {
		cancel()
		watching.Wait()
	}
}

func (b *Bus) watchServer(ctx context.Context, log *slog.Logger, reached func() time.Time, names []Name) {
	var checked time.Time
	complaint := rate.Sometimes{Interval: 10 * time.Second}
	for wait := leaveServerAfter; ; {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
		silence := min(time.Since(checked), time.Since(b.ConnectedSince()))
		if reached != nil {
			silence = min(silence, time.Since(reached()))
		}
		wait = max(leaveServerAfter-silence, serverCheck)
		hasOthers := b.Conn.ConnectedClusterName() != "" || len(b.Conn.Servers()) > 1
		switch {
		case silence < leaveServerAfter, !hasOthers, !b.Conn.IsConnected():
		case b.isCutOff(ctx, names):
			b.isAlone.Store(true)
			complaint.Do(func() { log.Warn("trying another server", "from", b.Conn.ConnectedServerName(), "why", errCutOff) })
			_ = b.Conn.ForceReconnect() // it fails only if the connection is closed
		case reached == nil:
			b.isAlone.Store(false)
			checked = time.Now()
		}
	}
}

// isCutOff reports whether none of the streams has a sound leader that answers through this
// connection's server. When only another server is lost, the streams that it did not lead still do.
func (b *Bus) isCutOff(ctx context.Context, names []Name) bool {
	// Far away, or behind a backlog, a sound answer takes as long as a ping does.
	began := time.Now()
	if b.Ping(ctx) != nil {
		return false // the client library deals with a server that does not answer
	}
	checking, reached := context.WithTimeout(ctx, 750*time.Millisecond+2*time.Since(began))
	defer reached()
	var checks sync.WaitGroup
	for _, name := range names {
		checks.Go(func() {
			s, err := b.Stream(checking, name)
			if errors.Is(err, ErrNoDeployment) || (err == nil && CheckLeader(s.Opened()) == nil) {
				reached()
			}
		})
	}
	checks.Wait()
	return ctx.Err() == nil && !errors.Is(checking.Err(), context.Canceled)
}
