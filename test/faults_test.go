//go:build unix

package test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

func TestFaultSIGKILLOfWorkerAndEmbeddedBus(t *testing.T) {
	underEachRules(t, func(t *testing.T, rules []string) {
		args := append(keepingArrivals(rules),
			"--listen", testkit.Must(rig.FreeAddresses(t.Context(), 1))[0], "--data-dir", t.TempDir())
		p := startWorker(t, args...)
		newScene(t, rules, p.URL, 0).strike(4, func(status.Report) {
			p.Stop(os.Kill)
			p = startWorker(t, args...)
		})
	})
}

func TestFaultSIGKILLOfThePartitioner(t *testing.T) {
	skipAsSimulated(t)
	underEachRules(t, func(t *testing.T, rules []string) {
		s := newScene(t, rules, startBus(t), 2)
		s.strike(1, func(r status.Report) {
			s.take(r.Partitioner.Owner).Stop(os.Kill)
			s.addWorker()
		})
	})
}

func TestFaultAWorkerFrozenPastItsLease(t *testing.T) {
	underEachRules(t, func(t *testing.T, rules []string) {
		s := newScene(t, rules, startBus(t), 2)
		partitioner := false
		s.strike(2, func(r status.Report) {
			// A frozen owner wakes to frames that it still takes for its own, and a
			// frozen partitioner to arrivals.
			node := r.Partitioner.Owner
			partitioner = !partitioner
			if !partitioner {
				s.AwaitStatus(func(now status.Report) error {
					for _, c := range now.Classes {
						node = c.Owner
						if node != now.Partitioner.Owner && c.State == membership.Active {
							return nil
						}
					}
					return errors.New("the partitioner's worker has every class")
				})
			}
			frozen := s.take(node)
			testkit.Check(t, frozen.Signal(syscall.SIGSTOP))
			s.advance()
			testkit.Check(t, frozen.Signal(syscall.SIGCONT))
			s.workers[node] = frozen
		})
	})
}

func TestFaultBetweenACommitAndItsAck(t *testing.T) {
	skipAsSimulated(t)
	underEachRules(t, func(t *testing.T, rules []string) {
		url := startBus(t)
		proxy := startProxy(t, url)
		startWorker(t, append(rules, "--nats-url", proxy.url)...)
		s := newScene(t, rules, url, 0)
		s.strike(1, func(status.Report) {
			for _, stream := range []string{"pack_assignments", "pack_classes"} {
				for _, cut := range []bool{true, false} {
					<-proxy.loseAck(stream, cut)
					s.advance()
				}
			}
		})
	})
}

func TestFaultARestartOfTheBus(t *testing.T) {
	skipAsSimulated(t)
	underEachRules(t, func(t *testing.T, rules []string) {
		c := startCluster(t, 1, "")
		signals := []os.Signal{os.Kill, os.Interrupt}
		newScene(t, keepingArrivals(rules), c.URL, 2).strike(2, func(status.Report) {
			c.Nodes[0].Stop(signals[0])
			slices.Reverse(signals)
			testkit.Check(t, c.StartNode(context.Background(), 0))
		})
	})
}

func TestFaultLossOfTheStreamLeader(t *testing.T) {
	underEachRules(t, func(t *testing.T, rules []string) {
		c := startCluster(t, 3, "")
		s := newScene(t, keepingArrivals(rules), c.URL, 2, "--replicas=3")
		streams := []*bus.Stream{s.Store().Assignments.Stream, s.Store().Arrivals, s.Store().Classes}
		s.strike(1, func(status.Report) {
			var leader int
			testkit.Eventually(t, func() error {
				info, err := streams[0].Info(t.Context(), "")
				if err != nil {
					return err
				}
				_, err = fmt.Sscanf(info.Cluster.Leader, "n%d", &leader)
				return testkit.Want(err == nil && len(info.Cluster.Replicas) == 2 &&
					info.Cluster.Replicas[0].Current && info.Cluster.Replicas[1].Current, "three copies")
			})
			streams = append(streams[1:], streams[0])
			c.Nodes[leader].Stop(os.Kill)
			s.advance()
			testkit.Check(t, c.StartNode(context.Background(), leader))
		})
	})
}

func TestFaultARollingRestart(t *testing.T) {
	underEachRules(t, func(t *testing.T, rules []string) {
		s := newScene(t, rules, startBus(t), 3)
		s.strike(3, func(status.Report) {
			if ended := s.take(fmt.Sprint("w", s.started-2)).Stop(syscall.SIGTERM); !ended.Success() {
				t.Errorf("SIGTERM gives %s", ended)
			}
			s.addWorker()
		})
	})
}

func TestFaultARestartAfterIdleClassesHavePassedRetention(t *testing.T) {
	skipAsSimulated(t)
	underEachRules(t, func(t *testing.T, rules []string) {
		s := newScene(t, rules, startBus(t), 1, "--retention=1s", "--trim-delay=0s")
		s.strike(1, func(r status.Report) {
			s.pause()
			s.AwaitTrimmed(s.Store().Assignments.Stream, uint64(len(s.run.Check())))
			s.take(r.Partitioner.Owner).Stop(os.Kill)
			s.addWorker()
			s.flow()
		})
	})
}

// limit sets a stream's MaxBytes, as an operator might.
func (s *scene) limit(name bus.Name, bytes func(held uint64) int64) {
	info := testkit.Must(s.JS.Stream(s.t.Context(), s.Name(name))).CachedInfo()
	info.Config.MaxBytes = bytes(info.State.Bytes)
	testkit.Must(s.JS.UpdateStream(s.t.Context(), info.Config))
}

func TestFaultFullStreams(t *testing.T) {
	skipAsSimulated(t)
	underEachRules(t, func(t *testing.T, rules []string) {
		s := newScene(t, rules, startBus(t), 1)
		s.strike(1, func(status.Report) {
			for _, name := range []bus.Name{bus.Assignments, bus.Classes, bus.Arrivals} {
				s.pause()
				s.run.Check()
				s.limit(name, func(held uint64) int64 { return int64(held) + 100_000 })
				s.flow()
			}
			// The stall backs up through all three streams, to the producer.
			s.AwaitStatus(func(r status.Report) error {
				return testkit.Want(r.Backlog > 0.98 && strings.Contains(r.Partitioner.Problem, "maximum bytes"), "a full pipeline")
			})
			testkit.Eventually(t, func() error { return testkit.Want(s.run.FoundFull.Load(), "the producer to be refused") })
			s.limit(bus.Assignments, func(uint64) int64 { return -1 })
			s.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Backlog < 0.5, "room") })
		})
	})
}

// damageSnapshot stores the newest snapshot again with one bit flipped, and points the list at that.
func (s *scene) damageSnapshot(class core.Class) {
	ctx := s.t.Context()
	newest := testkit.Must(s.Store().Snapshots(ctx, class))[0]
	chunk := testkit.Must(testkit.Must(s.Stream(ctx, bus.Snapshots)).Next(ctx, ">", newest.Last))
	chunk.Data[len(chunk.Data)-3] ^= 1
	again := testkit.Must(s.JS.PublishMsg(ctx, bus.NewMessage(chunk.Subject, "Fragpack-Snapshot", newest.ID, chunk.Data)))
	testkit.Check(s.t, testkit.Must(s.JS.Stream(ctx, s.Name(bus.Snapshots))).DeleteMsg(ctx, newest.Last))
	state, key := testkit.Must(s.Bucket(ctx, bus.State)), "snapshots."+class.String()
	list := string(testkit.Must(state.Get(ctx, key)).Value())
	testkit.Must(state.PutString(ctx, key,
		strings.Replace(list, fmt.Sprintf(`"last":%d,`, newest.Last), fmt.Sprintf(`"last":%d,`, again.Sequence), 1)))
}

func TestFaultADamagedSnapshot(t *testing.T) {
	underEachRules(t, func(t *testing.T, rules []string) {
		s := newScene(t, rules, startBus(t), 1, "--retention=1s", "--trim-delay=1s")
		const class = 6
		s.strike(1, func(r status.Report) {
			testkit.Eventually(t, func() error {
				first, err := s.Store().Assignments.Next(t.Context(), s.EventSubject(class), 1)
				commit, _ := store.CommitOf(first)
				return testkit.Want(err == nil && commit.Seq > 200, "the log's start to be trimmed")
			})
			s.take(r.Partitioner.Owner).Stop(os.Kill)
			s.damageSnapshot(class)
			s.addWorker()
			p := s.workers[fmt.Sprint("w", s.started)]
			await(t, p, &p.Stderr, "passing over a snapshot")
			testkit.Eventually(t, func() error {
				return testkit.Want(len(testkit.Must(s.Store().Snapshots(t.Context(), class))) >= 2, "two snapshots again")
			})
		})
	})
}

func TestFaultAWorkerWithAnotherR(t *testing.T) {
	underEachRules(t, func(t *testing.T, rules []string) {
		s := newScene(t, rules, startBus(t), 1)
		s.strike(1, func(status.Report) {
			expect(t, command(t, "packworker serve --http=off --r 2 --nats-url", s.URL), 1,
				"it asks for r 2, but the deployment has r "+s.Store().Settings.Rules.R.String())
		})
	})
}
