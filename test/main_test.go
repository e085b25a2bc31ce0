//go:build unix

// Package test drives the real programs, as processes, the way users do.
package test

import (
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

var programs rig.Programs

func TestMain(m *testing.M) {
	dir := testkit.Must(os.MkdirTemp("", "fragpack-test-"))
	defer os.RemoveAll(dir)
	programs = testkit.Must(rig.Build(context.Background(), dir))
	testkit.MostlyWaiting()
	m.Run()
}

// own ends a process with the test, and shows its log if the test failed.
func own(t *testing.T, p *rig.Process, err error) *rig.Process {
	t.Helper()
	testkit.Check(t, err)
	t.Cleanup(func() {
		p.Stop(os.Kill)
		if t.Failed() {
			t.Logf("process %d said:\n%s", p.Pid, &p.Stderr)
		}
	})
	return p
}

func startWorker(t *testing.T, args ...string) *rig.Process {
	t.Helper()
	p, err := programs.Worker(context.Background(), args...)
	return own(t, p, err)
}

// startAlone starts a worker with an embedded bus.
func startAlone(t *testing.T, args ...string) *rig.Process {
	t.Helper()
	return startWorker(t, append([]string{"--listen=127.0.0.1:0", "--data-dir", t.TempDir()}, args...)...)
}

func startCluster(t *testing.T, size int, extra string) *rig.Cluster {
	t.Helper()
	return startLayout(t, rig.Layout{Size: size, Extra: extra})
}

// startBus starts a lone server and returns its URL. It is an embedded one, unless another version is under test.
func startBus(t *testing.T) string {
	t.Helper()
	if os.Getenv("FRAGPACK_NATS_SERVER") != "" {
		return startCluster(t, 1, "").URL
	}
	return testkit.New(t).URL
}

func startLayout(t *testing.T, layout rig.Layout) *rig.Cluster {
	t.Helper()
	c, err := programs.ClusterOf(context.Background(), t.TempDir(), layout)
	testkit.Check(t, err)
	t.Cleanup(c.Kill)
	// On a busy machine the first election can take longer than a worker waits to join.
	testkit.Eventually(t, func() error {
		leads := func(p *rig.Process) bool {
			return strings.Contains(p.Stderr.String(), "Self is new JetStream cluster metadata leader")
		}
		return testkit.Want(layout.Size == 1 || slices.ContainsFunc(c.Nodes, leads),
			"a leader; the first server says:\n%s", &c.Nodes[0].Stderr)
	})
	return c
}
func start(t *testing.T, cmd *exec.Cmd) *rig.Process {
	t.Helper()
	p, err := rig.Start(cmd)
	return own(t, p, err)
}

// command splits a line at its spaces. Further arguments stay whole.
func command(t *testing.T, line string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), testkit.Timeout)
	t.Cleanup(cancel)
	words := strings.Fields(line)
	return programs.Command(ctx, words[0], append(words[1:], args...)...)
}

// expect runs a command, and checks its exit status and that it says each of some things.
func expect(t *testing.T, cmd *exec.Cmd, status int, says ...string) (stdout string) {
	t.Helper()
	p := testkit.Must(rig.Start(cmd))
	got, said := p.Wait().ExitCode(), p.Stdout.String()+p.Stderr.String()
	for _, want := range append(says, "") {
		if got != status || !strings.Contains(said, want) {
			t.Fatalf("%s: want status %d and %q, got status %d and:\n%.3000s",
				strings.Join(cmd.Args[1:], " "), status, want, got, said)
		}
	}
	return p.Stdout.String()
}

func parse[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.500s", err, text)
	}
	return value
}

func writeFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	testkit.Check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func await(t *testing.T, p *rig.Process, output *rig.Output, text string) string {
	t.Helper()
	line, err := p.Await(t.Context(), output, text)
	testkit.Check(t, err)
	return line
}

// needs finds a program that only some tests use. CI installs them all.
func needs(t *testing.T, names ...string) string {
	t.Helper()
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	skip(t, names[0]+" is not installed")
	return ""
}

func skip(t *testing.T, why string) {
	t.Helper()
	if os.Getenv("FRAGPACK_NO_SKIP") != "" {
		t.Fatal(why)
	}
	t.Skip(why)
}
