//go:build unix

package test

import (
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// release is a commit whose programs are built when a test first needs them.
type release struct {
	commit string
	build  func() (rig.Programs, error)
}

func newRelease(commit string) release {
	return release{commit, sync.OnceValues(func() (rig.Programs, error) {
		return rig.BuildRelease(context.Background(), commit)
	})}
}

var (
	firstRelease, secondRelease = newRelease("78cee8a"), newRelease("6cd0946")
	latestRelease               = newRelease(rig.LatestRelease())
)

// programs skips the test outside a clone.
func (r release) programs(t *testing.T) rig.Programs {
	t.Helper()
	if exec.CommandContext(t.Context(), "git", "cat-file", "-e", r.commit).Run() != nil {
		skip(t, "that release is not in this copy's history")
	}
	old, err := r.build()
	testkit.Check(t, err)
	return old
}

func (r release) startWorker(t *testing.T, args ...string) *rig.Process {
	t.Helper()
	p, err := r.programs(t).Worker(context.Background(), args...)
	return own(t, p, err)
}

// Each duty passes from the release to this code and back, through snapshots and logs.
func TestFaultARollingUpgradeAndItsRollback(t *testing.T) {
	underEachRules(t, upgradeAndRollBack)
}

func upgradeAndRollBack(t *testing.T, rules []string) {
	url := startBus(t)
	args := slices.Clip(append([]string{"--nats-url", url, "--retention=1s", "--trim-delay=2s"}, rules...))
	first := latestRelease.startWorker(t, append(args, "--node=old0")...)
	s := newScene(t, nil, url, 0, args[2:]...)
	s.workers["old0"] = first
	round := 0
	s.strike(1, func(status.Report) {
		s.addWorker()
		s.advance()
		s.take(fmt.Sprint("old", round)).Stop(syscall.SIGTERM)
		before := testkit.Must(s.Store().Snapshots(t.Context(), 6))
		testkit.Eventually(t, func() error {
			now, err := s.Store().Snapshots(t.Context(), 6)
			return cmp.Or(err, testkit.Want(!slices.Equal(now, before), "a snapshot by the new worker"))
		})
		round++
		node := fmt.Sprint("old", round)
		s.workers[node] = latestRelease.startWorker(t, append(args, "--node", node)...)
		s.advance()
		s.take(fmt.Sprint("w", s.started)).Stop(syscall.SIGTERM)
	})
}

func TestANewRuleShutsTheFirstReleaseOut(t *testing.T) {
	t.Parallel()
	old, url := firstRelease.programs(t), startBus(t)
	for i, rule := range []string{"--classify-by=cell", "--ttl=1m", "--policy=least-waste"} {
		args := []string{"--nats-url", url, fmt.Sprint("--namespace=n", i)}
		startWorker(t, append(args, rule)...)
		expect(t, old.Command(t.Context(), "packworker", append(args, "--http=off")...), 1,
			"written by a later release of fragpack; upgrade")
	}
}
