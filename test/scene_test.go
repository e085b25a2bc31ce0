//go:build unix

package test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

var (
	seed = flag.Uint64("faults.seed", 1, "seed of the traffic, and of where in it the faults strike")
	long = flag.Bool("faults.long", false, "strike ten times as often, and under more rules")
)

// scene is a deployment under load. When its test ends well, the events are
// compared with those of an undisturbed run on the same arrivals.
type scene struct {
	*testkit.Deployment
	t       *testing.T
	run     *testkit.Run
	random  *rand.Rand
	args    []string
	workers map[string]*rig.Process
	started int
	pause   func() // stops the load, until flow
}

// thorough reports whether to repeat in real time what the simulation covers. That cannot run another server.
func thorough() bool { return *long || os.Getenv("FRAGPACK_NATS_SERVER") != "" }

func skipAsSimulated(t *testing.T) {
	t.Helper()
	if !thorough() {
		t.Skip("the simulation has this fault; give -faults.long, or another server, to run it in real time")
	}
}

// underEachRules runs a scenario with all the rules for cells, and in a thorough run with the default rules too.
func underEachRules(t *testing.T, scenario func(t *testing.T, rules []string)) {
	t.Parallel()
	all := map[string]string{"cells": "--classify-by=cell --class-count=8 --max-bins=6 --ttl=2s --mobile"}
	if thorough() {
		all["default"] = ""
	}
	if !strings.Contains(t.Name(), "Upgrade") { // which the latest release cannot serve
		all["cells"] += " --policy=spread --drop-louder"
	}
	if *long {
		all["ttl"] = "--ttl=2s --policy=least-waste"
	}
	for name, rules := range all {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			scenario(t, slices.Clip(strings.Fields(rules)))
		})
	}
}

// keepingArrivals is for faults of the bus. Under a time to live, the scene must read each
// arrival's storage time, and such a fault can hold up its reader for longer than the trim
// delay while the workers go on. The other rules still meet these faults with trimming on.
func keepingArrivals(rules []string) []string {
	if slices.ContainsFunc(rules, func(flag string) bool { return strings.HasPrefix(flag, "--ttl") }) {
		return slices.Clip(append(rules, "--trim-delay=1h"))
	}
	return rules
}

func newScene(t *testing.T, rules []string, url string, workers int, args ...string) *scene {
	t.Helper()
	s := &scene{
		Deployment: testkit.At(t, url), t: t, random: rand.New(rand.NewPCG(*seed, 7)),
		args: slices.Concat(rules, args, []string{"--nats-url", url}), workers: map[string]*rig.Process{},
	}
	for range workers {
		s.addWorker()
	}
	s.run = s.Record(*seed)
	s.flow()
	return s
}

func (s *scene) addWorker() {
	s.started++
	node := fmt.Sprint("w", s.started)
	s.workers[node] = startWorker(s.t, slices.Concat(s.args, []string{"--node", node})...)
}

// flow sends some 4,000 requests a second.
func (s *scene) flow() {
	ctx, cancel := context.WithCancel(s.t.Context())
	var sending sync.WaitGroup
	sending.Go(func() {
		for pace := rate.NewLimiter(200, 1); pace.Wait(ctx) == nil; {
			if err := s.run.Next(s.t.Context()); err != nil {
				s.t.Log("the load ended with:", err)
				return
			}
		}
	})
	s.pause = func() {
		cancel()
		sending.Wait()
	}
	s.t.Cleanup(s.pause)
}

// advance waits until all classes are served, and a random number of events more has come.
func (s *scene) advance() status.Report {
	s.t.Helper()
	goal := s.run.Seen() + 300 + s.random.IntN(1500)
	return s.AwaitStatus(func(r status.Report) error {
		for _, duty := range append(r.Classes, status.Class{Duty: r.Partitioner}) {
			if duty.State != membership.Active || (len(s.workers) > 0 && s.workers[duty.Owner] == nil) {
				return fmt.Errorf("a duty is %+v", duty)
			}
		}
		return testkit.Want(s.run.Seen() >= goal, "%d events, not %d", goal, s.run.Seen())
	})
}

// strike repeats a fault in mid-flow, then checks the events.
func (s *scene) strike(times int, fault func(status.Report)) {
	s.t.Helper()
	if *long {
		times *= 10
	}
	for range times {
		fault(s.advance())
	}
	s.advance()
	s.pause()
	events := s.run.Check()
	if rules := s.Store().Settings.Rules; rules.ClassifyBy == config.ByCell {
		expired := events.Count(func(e codec.Event) bool { return e.Cause == codec.Expired })
		blocked := events.Count(func(e codec.Event) bool { return e.Reason == codec.Blocked })
		moved := events.Count(func(e codec.Event) bool { return e.Kind == codec.Updated && e.Bin != e.FromBin })
		testkit.Check(s.t, testkit.Want(min(expired, blocked, moved) > 0,
			"every rule used, not %d expired, %d blocked and %d moved", expired, blocked, moved))
	}
}

// take removes a worker from those that the scene counts on.
func (s *scene) take(node string) *rig.Process {
	p := s.workers[node]
	delete(s.workers, node)
	return p
}
