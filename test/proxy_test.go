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

// proxy stands between a worker and the bus, and can lose an acknowledgement.
type proxy struct {
	url  string
	trap atomic.Pointer[trap]
}

type trap struct {
	ack    []byte
	cut    bool
	sprung chan struct{}
}

// loseAck swallows the next ack from a stream, and cuts the connection too if asked.
func (p *proxy) loseAck(stream string, cut bool) (lost <-chan struct{}) {
	next := &trap{[]byte(`{"stream":"` + stream + `"`), cut, make(chan struct{})}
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
		if set := p.trap.Load(); set != nil && bytes.HasPrefix(body, set.ack) && p.trap.CompareAndSwap(set, nil) {
			close(set.sprung)
			if set.cut {
				return
			}
			continue
		}
		if _, writeErr := worker.Write(append([]byte(line), body...)); err != nil || writeErr != nil {
			return
		}
	}
}
