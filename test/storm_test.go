//go:build unix

package test

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

var stormFaults = flag.Int("faults.storm", 0, "how many faults the storm has under each classification")

// link carries connections to some addresses in turn, and can be cut.
type link struct {
	address string

	mu    sync.Mutex
	cut   bool
	conns []net.Conn
}

func startLink(t *testing.T, to ...string) *link {
	listener := testkit.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	l := &link{address: listener.Addr().String()}
	t.Cleanup(func() {
		listener.Close()
		l.set(true)
	})
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := new(net.Dialer).DialContext(t.Context(), "tcp", to[0])
			to = append(to[1:], to[0])
			if err != nil {
				near.Close()
				continue
			}
			l.carry(near, far)
		}
	}()
	return l
}

// startBalancer returns one address for all of a cluster's servers.
func startBalancer(t *testing.T, c *rig.Cluster) string {
	return startLink(t, strings.Split(strings.ReplaceAll(c.URL, "nats://", ""), ",")...).address
}

func (l *link) carry(near, far net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns = append(l.conns, near, far)
	for from, to := range map[net.Conn]net.Conn{near: far, far: near} {
		if l.cut {
			to.Close()
			continue
		}
		go func() {
			defer to.Close()
			_, _ = io.Copy(to, from)
		}()
	}
}

func (l *link) set(cut bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = cut
	for _, conn := range l.conns {
		conn.Close()
	}
	l.conns = nil
}

// fault strikes, and returns what fixes it.
type fault func() (fix func())

func freeze(p *rig.Process) (thaw func()) {
	_ = p.Signal(syscall.SIGSTOP)
	return func() { _ = p.Signal(syscall.SIGCONT) }
}

func cutAll(links []*link) fault {
	set := func(cut bool) {
		for _, l := range links {
			l.set(cut)
		}
	}
	return func() func() {
		set(true)
		return func() { set(false) }
	}
}

// startLinkedCluster starts three servers. It returns for each the links that lead to or from it.
func startLinkedCluster(t *testing.T) (c *rig.Cluster, routes [3][]*link) {
	c = startLayout(t, rig.Layout{Size: len(routes), Via: func(from, to int, address string) string {
		l := startLink(t, address)
		routes[from], routes[to] = append(routes[from], l), append(routes[to], l)
		return l.address
	}})
	return c, routes
}

// stormTargets starts three servers and three workers, with a link wherever two of them
// meet. It returns the faults of each thing that can have one.
func stormTargets(t *testing.T, args []string) (url string, targets [][]fault) {
	c, routes := startLinkedCluster(t)
	for i := range routes {
		killServer := func() func() {
			c.Nodes[i].Stop(os.Kill)
			return func() { testkit.Check(t, c.StartNode(context.Background(), i)) }
		}
		targets = append(targets, []fault{killServer, func() func() { return freeze(c.Nodes[i]) }, cutAll(routes[i])})

		var links []*link
		var urls []string
		for server := range strings.SplitSeq(c.URL, ",") {
			links = append(links, startLink(t, strings.TrimPrefix(server, "nats://")))
			urls = append(urls, "nats://"+links[len(links)-1].address)
		}
		own := slices.Concat(args, []string{"--node", fmt.Sprint("w", i), "--nats-url", strings.Join(urls, ",")})
		worker := supervise(t, own)
		killWorker := func() func() {
			worker.held.Lock()
			worker.current.Load().Stop(os.Kill)
			return worker.held.Unlock
		}
		targets = append(targets, []fault{killWorker, func() func() { return freeze(worker.current.Load()) }, cutAll(links)})
	}
	return c.URL, targets
}

// supervised is a worker that is started again whenever it ends, unless it is held.
type supervised struct {
	current atomic.Pointer[rig.Process]
	held    sync.Mutex
}

func supervise(t *testing.T, args []string) *supervised {
	s := &supervised{}
	s.current.Store(startWorker(t, args...))
	var watching sync.WaitGroup
	t.Cleanup(watching.Wait)
	context.AfterFunc(t.Context(), func() { s.current.Load().Stop(os.Kill) })
	watching.Go(func() {
		for pace := rate.NewLimiter(2, 1); ; {
			s.current.Load().Wait()
			if pace.Wait(t.Context()) != nil {
				break
			}
			s.held.Lock()
			next, err := rig.Start(programs.Command(t.Context(),
				"packworker", append([]string{"serve", "--http=off"}, args...)...))
			if err == nil {
				s.current.Store(next)
			}
			s.held.Unlock()
		}
		if t.Failed() {
			t.Logf("the last worker with %v said:\n%s", args, &s.current.Load().Stderr)
		}
	})
	return s
}

// TestAStorm strikes in bursts of overlapping faults, and lets the events flow between bursts.
func TestAStorm(t *testing.T) {
	const faultsInBurst = 10
	bursts := *stormFaults / faultsInBurst
	if bursts == 0 {
		t.Skip("it takes minutes; give -faults.storm 200")
	}
	for _, rules := range [][]string{
		{"--classify-by=fragility"}, {"--classify-by=cell", "--class-count=8", "--max-bins=6", "--ttl=2s"},
	} {
		t.Run(rules[0], func(t *testing.T) {
			t.Parallel()
			url, targets := stormTargets(t, append(rules, "--replicas=3", "--retention=30s", "--trim-delay=20s"))
			s, random := newScene(t, nil, url, 0), rand.New(rand.NewPCG(*seed, 11))
			for i := range bursts {
				t.Logf("burst %d, after %d events", i, s.run.Seen())
				s.advance()
				burst(random, targets, faultsInBurst)
			}
			s.strike(0, nil)
			testkit.Eventually(t, func() error { return testkit.Want(s.Audit().Trimmed > 0, "a trimmed log") })
			report := s.Audit()
			t.Logf("%d faults, %d events, of which %d were trimmed", bursts*faultsInBurst, s.run.Seen(), report.Trimmed)
			testkit.Check(t, report.Err())
		})
	}
}

// burst keeps up to three targets faulty at a time. It fixes the oldest fault to make way for the next.
func burst(random *rand.Rand, targets [][]fault, faults int) {
	var faulty []int
	var fixes []func()
	for range faults {
		if len(faulty) > random.IntN(3) {
			fixes[0]()
			faulty, fixes = faulty[1:], fixes[1:]
		}
		target := random.IntN(len(targets))
		for slices.Contains(faulty, target) {
			target = random.IntN(len(targets))
		}
		faulty, fixes = append(faulty, target), append(fixes, targets[target][random.IntN(len(targets[target]))]())
		// The length of the fault, not a wait for anything.
		time.Sleep(time.Duration(100+random.IntN(1500)) * time.Millisecond)
	}
	for _, fix := range fixes {
		fix()
	}
}
