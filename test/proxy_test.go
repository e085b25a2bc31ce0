//go:build unix

package test

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/fragpack/fragpack/internal/testkit"
)

// proxy stands between a worker and the bus, and can lose a message from the bus.
type proxy struct {
	url  string
	trap atomic.Pointer[trap]
}

type trap struct {
	text   []byte // in the message
	freeze bool   // lose all that follows too
	cut    bool
	sprung chan struct{}
}

// loseAck swallows the next ack from a stream, and cuts the connection too if asked.
func (p *proxy) loseAck(stream string, cut bool) (lost <-chan struct{}) {
	return p.set(&trap{text: []byte(`{"stream":"` + stream + `"`), cut: cut})
}

// freezeAt keeps from the worker the next message that holds some text, and all after it.
func (p *proxy) freezeAt(text string) (frozen <-chan struct{}) {
	return p.set(&trap{text: []byte(text), freeze: true})
}

func (p *proxy) set(next *trap) <-chan struct{} {
	next.sprung = make(chan struct{})
	p.trap.Store(next)
	return next.sprung
}

func startProxy(t *testing.T, busURL string) *proxy {
	listener := testkit.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	p := &proxy{url: "nats://" + listener.Addr().String()}
	go func() {
		for worker, err := listener.Accept(); err == nil; worker, err = listener.Accept() {
			server, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(busURL, "nats://"))
			if err != nil {
				worker.Close()
				continue
			}
			go func() {
				defer server.Close()
				_, _ = io.Copy(server, worker)
			}()
			go func() {
				defer worker.Close()
				p.relay(worker, bufio.NewReader(server))
			}()
		}
	}()
	return p
}

// relay passes on what the server says, one protocol message at a time.
func (p *proxy) relay(worker io.Writer, server *bufio.Reader) {
	for {
		line, err := server.ReadString('\n')
		var body []byte
		if words := strings.Fields(line); err == nil && strings.HasSuffix(words[0], "MSG") {
			body = make([]byte, testkit.Must(strconv.Atoi(words[len(words)-1]))+len("\r\n"))
			_, err = io.ReadFull(server, body)
		}
		if set := p.trap.Load(); set != nil && bytes.Contains(body, set.text) && p.trap.CompareAndSwap(set, nil) {
			close(set.sprung)
			if set.freeze {
				_, _ = io.Copy(io.Discard, server)
			}
			if set.cut || set.freeze {
				return
			}
			continue
		}
		if _, writeErr := worker.Write(append([]byte(line), body...)); err != nil || writeErr != nil {
			return
		}
	}
}
