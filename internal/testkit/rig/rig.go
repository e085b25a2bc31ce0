// Package rig runs the real programs as processes on loopback, for the fault
// suite and the benchmark.
package rig

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/go-json-experiment/json"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

const startTimeout = 90 * time.Second

// Programs is a directory with packworker, loadgen and nats-server in it.
type Programs string

// Build builds the programs into a directory. If FRAGPACK_NATS_SERVER names a
// nats-server, that one is used for every bus that is not embedded.
func Build(ctx context.Context, dir string) (Programs, error) {
	out, err := exec.CommandContext(ctx, "go", "build", "-o", dir+string(filepath.Separator),
		"github.com/fragpack/fragpack/cmd/...", "github.com/nats-io/nats-server/v2").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("build the programs: %w\n%s", err, out)
	}
	return Programs(dir), nil
}

// LatestRelease returns the commit that the repository names as its latest release, or
// nothing if the working directory is in no clone.
func LatestRelease() string {
	const script = `cat "$(git rev-parse --show-toplevel)/.ci/release"`
	commit, _ := exec.CommandContext(context.Background(), "sh", "-c", script).Output()
	return strings.TrimSpace(string(commit))
}

// BuildRelease builds the commands of a commit, from the history of the repository that the
// working directory is in. They never change, so they are kept in the user's cache.
func BuildRelease(ctx context.Context, commit string) (Programs, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "fragpack", "release-"+commit+"-"+runtime.Version())
	const script = `[ -d "$1" ] && exit
		cd "$(git rev-parse --show-toplevel)" && mkdir -p "$(dirname "$1")" && work=$(mktemp -d "$1.XXXXXX") &&
		trap 'rm -rf "$work"' EXIT && git archive --output "$work/source.tar" "$2" && cd "$work" &&
		tar -xf source.tar && go build -buildvcs=false -o bin/ ./cmd/... && mv bin "$1"`
	if out, err := exec.CommandContext(ctx, "sh", "-c", script, "sh", dir, commit).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build release %s: %w\n%s", commit, err, out)
	}
	return Programs(dir), nil
}

// Command prepares a program, with none of the caller's own settings in its environment.
func (p Programs) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	path := filepath.Join(string(p), program)
	if program == "nats-server" {
		path = cmp.Or(os.Getenv("FRAGPACK_NATS_SERVER"), path)
	}
	cmd := exec.CommandContext(ctx, path, args...)
	for _, variable := range os.Environ() {
		if !strings.HasPrefix(variable, "NATS_") && !strings.HasPrefix(variable, "PACKWORKER_") {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	return cmd
}

// Output collects what a process writes, and can be read meanwhile.
type Output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// Process is a running program.
type Process struct {
	*os.Process
	Stdout, Stderr Output
	URL            string // of the bus that it is or uses
	Dashboard      string // of a worker

	cmd  *exec.Cmd
	done chan struct{}
}

// Start starts a prepared program.
func Start(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.Stdout, &p.Stderr
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start %s: %w", cmd.Path, err)
	}
	p.Process = cmd.Process
	go func() {
		defer close(p.done)
		_ = cmd.Wait() // the exit status tells it
	}()
	return p, nil
}

// Wait waits for the process to end, and returns how it did.
func (p *Process) Wait() *os.ProcessState {
	<-p.done
	return p.cmd.ProcessState
}

// Stop sends a signal, unless the process has ended, and waits for it to end.
func (p *Process) Stop(signal os.Signal) *os.ProcessState {
	_ = p.Signal(signal)
	return p.Wait()
}

// Await returns the first line of an output that holds some text.
func (p *Process) Await(ctx context.Context, output *Output, text string) (line string, err error) {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	err = backoff.Retry(func() error {
		ended := false
		select {
		case <-p.done:
			ended = true
		default:
		}
		for line = range strings.Lines(output.String()) {
			if strings.Contains(line, text) && strings.HasSuffix(line, "\n") {
				return nil
			}
		}
		if ended {
			return backoff.Permanent(errors.New("it has ended"))
		}
		return errors.New("not yet")
	}, bus.Backoff(ctx))
	if err != nil {
		p.Stop(os.Kill)
		err = fmt.Errorf("%s did not say %q: %w\n%s", filepath.Base(p.cmd.Path), text, err, &p.Stderr)
	}
	return line, err
}

// Worker starts `packworker serve`, and waits until it has joined.
func (p Programs) Worker(ctx context.Context, args ...string) (*Process, error) {
	w, err := Start(p.Command(ctx,
		"packworker", append([]string{"serve", "--log-format=json", "--http=127.0.0.1:0"}, args...)...))
	if err != nil {
		return nil, err
	}
	line, err := w.Await(ctx, &w.Stderr, `"msg":"ready"`)
	if err != nil {
		return nil, err
	}
	var ready struct {
		Bus       string `json:"bus"`
		Dashboard string `json:"dashboard"`
	}
	err = json.Unmarshal([]byte(line), &ready)
	w.URL, w.Dashboard = ready.Bus, ready.Dashboard
	return w, err
}
