//go:build unix

package test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// steps returns the commands under a heading of the page on backups, to be run in a directory.
func steps(t *testing.T, heading, dir string, variables ...string) *exec.Cmd {
	_, section, _ := strings.Cut(string(testkit.Must(os.ReadFile("../docs/operations/backup.md"))), "## "+heading+"\n")
	script := regexp.MustCompile("(?s)```sh\n(.*?)```").FindStringSubmatch(section)[1]
	cmd := exec.CommandContext(t.Context(), needs(t, "bash"), "-e", "-o", "pipefail", "-c", script)
	cmd.Dir, cmd.Env = dir, append(variables, "PATH="+string(programs)+":"+os.Getenv("PATH"))
	return cmd
}

func assignAt(t *testing.T, url, id string) codec.Event {
	c := testkit.Must(client.New(testkit.At(t, url).Conn, ""))
	defer c.Close()
	return testkit.Must(c.Assign(t.Context(), codec.Request{ID: id, Cell: "hill", W: 3, F: 4}))
}

func TestTheStepsOfANightlyBackupAndARestore(t *testing.T) {
	db, url, dir := startDatabase(t), startBus(t), t.TempDir()
	w := startWorker(t, "--nats-url", url, "--mobile", "--ttl=10m")
	db.sink("--nats-url", url)
	view := testkit.Must(testkit.Must(client.New(testkit.At(t, url).Conn, "")).View(t.Context(), client.ViewOptions{}))
	defer view.Close()
	assignAt(t, url, "a")
	expect(t, steps(t, "Every night", dir, "NATS_URL="+url), 0, "saved 1 live items")
	lost := assignAt(t, url, "lost")
	testkit.At(t, url).Send(`{"id":"lost","cell":"elsewhere","w":1,"f":4}`) // in a class that the backup lacks
	db.await("SELECT count(*) FROM live", "3")

	expect(t, steps(t, "Restore", dir, "NATS_URL="+url), 1, "workers are running")
	w.Stop(syscall.SIGTERM)
	expect(t, steps(t, "Restore", dir, "NATS_URL="+url), 0, "deleted pack_assignments", "restored 1 live items")
	startWorker(t, "--nats-url", url)
	if x := assignAt(t, url, "x"); x.Seq <= lost.Seq || x.Bin != 1 {
		t.Errorf("after %+v, the restored deployment gives %+v", lost, x)
	}
	expect(t, command(t, "packworker verify --nats-url", url), 0, "2 live items")
	db.await("SELECT id FROM live ORDER BY id", "a\nx")
	db.await("SELECT id FROM events ORDER BY time", "a\nlost\nlost\nx")
	testkit.Eventually(t, func() error {
		_, hasX := view.Item("hill", "x")
		return errors.Join(view.Err(), testkit.Want(hasX && view.Len() == 2, "a view of a and x"))
	})
}

func TestTheStepsOfAMoveToACluster(t *testing.T) {
	t.Parallel()
	cluster, dir := startCluster(t, 3, ""), t.TempDir()
	w := startWorker(t, "--listen=127.0.0.1:0", "--data-dir", filepath.Join(dir, "fragpack-data"))
	assignAt(t, w.URL, "a")
	expect(t, command(t, "packworker tail --durable d --from-start --until now --nats-url", w.URL), 0, `"a"`)
	expect(t, steps(t, "Move to a cluster", dir, "CLUSTER="+cluster.URL), 1, "in use by another packworker")
	w.Stop(syscall.SIGTERM)
	expect(t, steps(t, "Move to a cluster", dir, "CLUSTER="+cluster.URL), 0, "with --replicas 3")
	startWorker(t, "--nats-url", cluster.URL)
	assignAt(t, cluster.URL, "b")
	tail := start(t, command(t, "packworker tail --durable d --count 1 --nats-url", cluster.URL))
	tail.Wait()
	if !strings.Contains(tail.Stdout.String(), `"seq":2,"id":"b","cell":"hill","class":3,"bin":1`) ||
		tail.Stderr.String() != "" {
		t.Errorf("the durable consumer goes on with %s%s", &tail.Stdout, &tail.Stderr)
	}
	if replicas := testkit.At(t, cluster.URL).Store().Assignments.Opened().Config.Replicas; replicas != 3 {
		t.Errorf("the log has %d replicas", replicas)
	}

	file, unborn := filepath.Join(dir, "cluster.tar.gz"), filepath.Join(dir, "unborn")
	expect(t, command(t, "packworker restore --data-dir", unborn, writeFile(t, "other", "text")), 1, "no backup")
	if _, err := os.Stat(unborn); err == nil {
		t.Error("a restore that is refused has made its data directory")
	}
	expect(t, command(t, "packworker backup --nats-url", cluster.URL, file), 0)
	expect(t, command(t, "packworker restore --namespace other --data-dir", t.TempDir(), file), 0, "with --replicas 1")
}

func TestTheStepsAfterPuttingBackACopy(t *testing.T) {
	t.Parallel()
	original, dir := t.TempDir(), t.TempDir()
	serve := func(data, id string) (*rig.Process, codec.Event) {
		w := startWorker(t, "--listen=127.0.0.1:0", "--data-dir", data, "--mobile", "--ttl=10m")
		return w, assignAt(t, w.URL, id)
	}
	w, _ := serve(original, "a")
	w.Stop(syscall.SIGTERM)
	testkit.Check(t, os.CopyFS(filepath.Join(dir, "fragpack-data"), os.DirFS(original)))
	w, b := serve(original, "b")
	read := writeFile(t, "read", expect(t, command(t, "packworker tail --from-start --count 2 --nats-url", w.URL), 0))
	w.Stop(syscall.SIGTERM)

	expect(t, steps(t, "After putting back a copy", dir), 0, "restored 1 live items")
	w, x := serve(filepath.Join(dir, "fragpack-data"), "x")
	if x.Seq <= b.Seq || x.Bin != 1 {
		t.Errorf("after %+v, the copy gives %+v", b, x)
	}
	expect(t, command(t, "packworker tail --until now --nats-url", w.URL, "--after", read),
		0, fmt.Sprint("class ", b.Class.Value, " has gone on after a loss"), `"id":"x"`)
	expect(t, command(t, "packworker verify --nats-url", w.URL), 0, "ok: 2 events")
	expect(t, command(t, "packworker restore --in-place --nats-url", w.URL), 1, "workers are running")
	w.Stop(syscall.SIGTERM)
	if _, y := serve(filepath.Join(dir, "fragpack-data"), "y"); y.Seq != x.Seq+1 {
		t.Errorf("after %+v and a restart, it gives %+v", x, y)
	}
}

// Each stream is taken from another moment, as when they are backed up one after another.
func TestStreamsFromSeveralMomentsRestoreInPlace(t *testing.T) {
	t.Parallel()
	d, earlier := testkit.New(t), t.TempDir()
	for _, id := range []string{"a", "b"} {
		w := startWorker(t, "--nats-url", d.URL, "--mobile", "--trim-delay=0s")
		assignAt(t, d.URL, id)
		d.AwaitTrimmed(d.Store().Classes, 1)
		w.Stop(syscall.SIGTERM)
		d.RestartBus(func() {
			log := filepath.Join(d.DataDir, "jetstream", "$G", "streams", "pack_assignments")
			if id == "a" {
				testkit.Check(t, os.CopyFS(earlier, os.DirFS(log)))
			} else {
				testkit.Check(t, errors.Join(os.RemoveAll(log), os.CopyFS(log, os.DirFS(earlier))))
			}
		})
	}
	expect(t, command(t, "packworker restore --in-place --nats-url", d.URL), 0)
	startWorker(t, "--nats-url", d.URL)
	assignAt(t, d.URL, "x")
	expect(t, command(t, "packworker verify --nats-url", d.URL), 0, "2 live items")
}

func TestTheRolesForBackups(t *testing.T) {
	t.Parallel()
	roles, file := startWithRoles(t, "../deploy/nats/permissions.conf"), filepath.Join(t.TempDir(), "backup")
	w := startWorker(t, roles.as("worker", "--ttl=1h", "--retention=1s", "--trim-delay=0s")...)
	for i := range 2 {
		testkit.Must(roles.connect("station").Request("pack.ask", fmt.Appendf(nil, `{"id":%d,"w":1,"f":4}`, i), time.Minute))
	}
	expect(t, command(t, "packworker tail --durable d --until now", roles.as("consumer")...), 0)
	testkit.Eventually(t, func() error {
		verified := expect(t, command(t, "packworker verify", roles.as("worker")...), 0)
		return testkit.Want(strings.Contains(verified, "trimmed"), "a snapshot")
	})
	expect(t, command(t, "packworker backup "+file, roles.as("backup")...), 0)
	w.Stop(syscall.SIGTERM)
	for _, line := range []string{"restore --in-place", "remove --yes", "restore " + file} {
		expect(t, command(t, "packworker "+line, roles.as("restore")...), 0)
	}
	if log := roles.Nodes[0].Stderr.String(); strings.Contains(log, "Violation") {
		t.Errorf("something that is needed is denied:\n%s", log)
	}
	expect(t, command(t, "packworker remove --yes", roles.as("backup")...), 1, "Permissions Violation")
}

func TestNoWorkerOfAnyReleaseServesAHalfRestoredNamespace(t *testing.T) {
	t.Parallel()
	old, file := latestRelease.programs(t), filepath.Join(t.TempDir(), "backup")
	first := startAlone(t, "--classify-by=cell", "--class-count=1")
	a := assignAt(t, first.URL, "a")
	expect(t, command(t, "packworker backup --nats-url", first.URL, file), 0)

	d := testkit.New(t) // whose stream is in the way of the restore's last steps
	testkit.Must(d.JS.CreateStream(t.Context(), jetstream.StreamConfig{Name: "other", Subjects: []string{"pack.class.0"}}))
	restore := "packworker restore " + file + " --nats-url " + d.URL
	expect(t, command(t, restore), 1, "another stream")
	expect(t, old.Command(t.Context(), "packworker", "serve", "--http=off", "--nats-url", d.URL), 1)
	expect(t, command(t, "packworker tail --nats-url", d.URL), 1, "being restored")
	waiting := start(t, command(t, "packworker serve --http=off --nats-url", d.URL))
	await(t, waiting, &waiting.Stderr, "being restored")

	testkit.Check(t, d.JS.DeleteStream(t.Context(), "other"))
	expect(t, command(t, restore), 0)
	await(t, waiting, &waiting.Stderr, "joined")
	waiting.Stop(syscall.SIGTERM)
	p, err := old.Worker(t.Context(), "--nats-url", d.URL)
	own(t, p, err)
	if again := assignAt(t, d.URL, "a"); again.Kind != codec.Duplicate || again.Seq <= a.Seq {
		t.Errorf("a released worker gives %+v", again)
	}
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Requests == 2, "two requests") })
}
