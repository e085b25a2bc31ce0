package sim

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/dial"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/worker"
	"github.com/fragpack/fragpack/internal/worker/duty"
)

// workerHost keeps a worker running, as a service manager would, unless a fault holds it back.
type workerHost struct {
	world  *world
	name   string
	link   *link
	joined chan struct{} // closed when its first worker has joined
	done   chan struct{}

	mu      sync.Mutex
	held    int
	retired bool
	current *process
}

// process is one run of a worker.
type process struct {
	link *link
	stop context.CancelFunc // as SIGTERM does

	mu     sync.Mutex
	socket net.Conn
	conn   *nats.Conn
	killed bool
}

func (w *world) addWorker(name string) *workerHost {
	h := &workerHost{world: w, name: name, link: w.link(name), joined: make(chan struct{}), done: make(chan struct{})}
	w.workers[name] = h
	go h.supervise()
	return h
}

func (h *workerHost) supervise() {
	defer close(h.done)
	noteJoined := sync.OnceFunc(func() { close(h.joined) })
	for run := 0; ; time.Sleep(100 * time.Millisecond) {
		ctx, stop := context.WithCancel(context.Background())
		p := &process{link: h.link, stop: stop}
		h.mu.Lock()
		held, retired := h.held > 0, h.retired
		h.current = p
		h.mu.Unlock()
		if !held && !retired {
			run++
			h.run(ctx, p, run, noteJoined)
		}
		stop()
		if retired {
			return
		}
	}
}

func (h *workerHost) run(ctx context.Context, p *process, run int, noteJoined func()) {
	plan, settings := h.world.plan, config.DefaultWorker()
	settings.Rules, settings.TrimDelay, settings.Node = plan.rules, 2*syncInterval, h.name
	settings.Storage.Retention = config.Retention{Age: plan.retention}
	if plan.pin != nil {
		plan.pin(h.name, &settings)
	}
	if plan.freshNames {
		settings.Node = fmt.Sprint(h.name, "-", run)
	}
	log := slog.New(slog.NewTextHandler(h.world.logs, nil))
	conn, err := dial.Await(config.Connection{}, log.With("node", settings.Node), nats.InProcessServer(p))
	if err != nil {
		return
	}
	defer conn.Close()
	p.mu.Lock()
	p.conn = conn.Conn
	killed := p.killed
	p.mu.Unlock()
	if killed {
		return
	}
	options := worker.Options{Logger: log, WriteRate: plan.writeRate}
	w := testkit.Must(worker.New(conn.Conn, config.DefaultNamespace, settings, options))
	go func() {
		select {
		case <-w.Joined():
			noteJoined()
		case <-ctx.Done():
		}
	}()
	if err := w.Run(ctx); err != nil {
		log.Error("the worker has ended", "node", settings.Node, "error", err)
		p.mu.Lock()
		defer p.mu.Unlock()
		h.world.expect(p.killed || !duty.IsClosed(w.Joined()), "%s has ended by itself: %v", h.name, err)
	}
}

// InProcessConn implements [nats.InProcessConnProvider].
func (p *process) InProcessConn() (_ net.Conn, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.killed {
		return nil, errors.New("the process was killed")
	}
	p.socket, err = p.link.InProcessConn()
	return p.socket, err
}

// kill closes the socket first, so that the worker has no last word.
func (p *process) kill() {
	p.mu.Lock()
	p.killed = true
	socket, conn := p.socket, p.conn
	p.mu.Unlock()
	if socket != nil {
		socket.Close()
	}
	if conn != nil {
		conn.Close()
	}
	p.stop()
}

// hold ends the host's worker, and returns what lets the next one start.
func (h *workerHost) hold(end func(*process)) (fix func()) {
	h.mu.Lock()
	h.held++
	p := h.current
	h.mu.Unlock()
	end(p)
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.held--
	}
}

func (h *workerHost) retire() {
	h.mu.Lock()
	h.retired = true
	h.mu.Unlock()
	h.hold((*process).kill)
	<-h.done
}
