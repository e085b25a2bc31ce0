package sim

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"
)

// trouble is what is wrong with a link. Several may hold at once.
type trouble struct {
	cut     bool // connections are reset, and new ones refused
	refused bool // the same, but for their credentials
	stalled bool // bytes wait, and arrive afterwards
	// Bytes vanish on their way to the bus, or from it. TCP never skips a byte, so a
	// connection that has lost some carries no more, and is reset when the trouble ends.
	mute, deaf bool
	delay      time.Duration // each way
	rate       int           // bytes a second each way; 0 is no limit
}

// link is one host's way to the bus.
type link struct {
	dial func() (net.Conn, error)

	mu       sync.Mutex
	troubles []*trouble
	now      trouble       // all of them together
	changed  chan struct{} // closed and replaced when now changes
	wires    map[*wire]bool
}

// wire is one connection on a link. The link's lock guards it.
type wire struct {
	near, far net.Conn // the link's own ends, towards the host and towards the bus
	// nats.go holds a mutex through its handshake, and a goroutine that waits for a mutex
	// stops fake time. So a wire is free of trouble until the bus has greeted the host.
	greeted bool
	leaked  bool
	done    chan struct{}
}

func newLink(dial func() (net.Conn, error)) *link {
	return &link{dial: dial, changed: make(chan struct{}), wires: map[*wire]bool{}}
}

// suffer adds a trouble, and returns what ends it.
func (l *link) suffer(t trouble) (fix func()) {
	l.change(func() { l.troubles = append(l.troubles, &t) })
	return func() {
		l.change(func() { l.troubles = slices.DeleteFunc(l.troubles, func(one *trouble) bool { return one == &t }) })
	}
}

func (l *link) change(edit func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	edit()
	var all trouble
	for _, t := range l.troubles {
		all.cut, all.stalled = all.cut || t.cut, all.stalled || t.stalled
		all.mute, all.deaf = all.mute || t.mute, all.deaf || t.deaf
		all.refused, all.delay = all.refused || t.refused, all.delay+t.delay
		if all.rate == 0 || (t.rate > 0 && t.rate < all.rate) {
			all.rate = t.rate
		}
	}
	l.now = all
	close(l.changed)
	l.changed = make(chan struct{})
	for w := range l.wires {
		if all.cut || all.refused || (w.leaked && !all.mute && !all.deaf) {
			l.reset(w)
		}
	}
}

// reset is called with the lock held.
func (l *link) reset(w *wire) {
	if l.wires[w] {
		delete(l.wires, w)
		close(w.done)
		w.near.Close()
		w.far.Close()
	}
}

// InProcessConn implements [nats.InProcessConnProvider].
func (l *link) InProcessConn() (net.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t := l.now; t.cut || t.stalled || t.mute || t.deaf {
		return nil, unreachable("the bus is out of reach")
	} else if t.refused {
		return refuseCredentials(), nil
	}
	far, err := l.dial()
	if err != nil {
		return nil, err
	}
	host, near := net.Pipe()
	w := &wire{near: near, far: far, done: make(chan struct{})}
	l.wires[w] = true
	for _, way := range []*lane{{from: near, to: far, toBus: true}, {from: far, to: near}} {
		way.link, way.wire, way.wake = l, w, make(chan struct{}, 1)
		go way.take()
		go way.give()
	}
	return host, nil
}

func unreachable(why string) error { return &net.OpError{Op: "dial", Err: errors.New(why)} }

// refuseCredentials returns a connection that gets a server's answer to a wrong password.
func refuseCredentials() net.Conn {
	host, server := net.Pipe()
	go func() {
		defer server.Close()
		_, _ = io.WriteString(server, "INFO {\"headers\":true,\"max_payload\":1048576}\r\n") // unless the host has gone
		for lines := bufio.NewScanner(server); lines.Scan(); {
			if lines.Text() == "PING" {
				break
			}
		}
		_, _ = io.WriteString(server, "-ERR 'Authorization Violation'\r\n")
	}()
	return host
}

// lane is one direction of a wire.
type lane struct {
	*link
	*wire
	from, to net.Conn
	toBus    bool
	queue    []packet
	leaking  bool
	wake     chan struct{}
}

// packet is some bytes on their way, or with none, the sender's close.
type packet struct {
	data []byte
	due  time.Time
}

// take always reads, so that no sender blocks while it holds a lock.
func (a *lane) take() {
	buf := make([]byte, 16<<10)
	for open := true; open; {
		n, err := a.from.Read(buf)
		open = err == nil
		p := packet{data: bytes.Clone(buf[:n])}
		a.mu.Lock()
		if a.greeted {
			p.due = time.Now().Add(a.now.delay)
			a.leaking = a.leaking || (a.toBus && a.now.mute) || (!a.toBus && a.now.deaf)
			a.leaked = a.leaked || a.leaking
		}
		a.greeted = a.greeted || (!a.toBus && bytes.Contains(p.data, []byte("PONG\r\n")))
		if !a.leaking && (n > 0 || !open) {
			a.queue = append(a.queue, p)
		}
		a.mu.Unlock()
		select {
		case a.wake <- struct{}{}:
		default:
		}
	}
}

func (a *lane) give() {
	for {
		p, rate, ok := a.next()
		if !ok {
			return
		}
		if len(p.data) == 0 {
			a.mu.Lock()
			a.reset(a.wire)
			a.mu.Unlock()
			return
		}
		if rate > 0 && !a.sleep(time.Duration(len(p.data))*time.Second/time.Duration(rate)) {
			return
		}
		_, _ = a.to.Write(p.data) // if the receiver is gone, the other lane tells the sender
	}
}

// next waits for a packet that is due, and returns the rate at which it must pass.
func (a *lane) next() (p packet, rate int, ok bool) {
	for {
		a.mu.Lock()
		now, changed, waiting := a.now, a.changed, len(a.queue) > 0
		if waiting {
			p = a.queue[0]
		}
		if p.due.IsZero() {
			now = trouble{} // it is part of the handshake
		}
		early := time.Until(p.due)
		ok = waiting && !now.stalled && early <= 0
		if ok {
			a.queue = a.queue[1:]
		}
		a.mu.Unlock()
		switch {
		case ok:
			return p, now.rate, true
		case waiting && early > 0:
			if !a.sleep(early) {
				return p, 0, false
			}
		default:
			select {
			case <-a.wake:
			case <-changed:
			case <-a.done:
				return p, 0, false
			}
		}
	}
}

// sleep reports whether the wire has lasted.
func (a *lane) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-a.done:
		return false
	}
}
