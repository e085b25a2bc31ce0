//go:build unix

package test

import (
	"archive/zip"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

var newFixture = flag.String("fixture", "", "write a new stored deployment to this zip file")

// Each fixture is the data directory of a released format, caught with work in
// every stream. They are never changed or removed.
func TestEveryStoredDeploymentStillOpens(t *testing.T) {
	t.Parallel()
	fixtures := testkit.Must(filepath.Glob("testdata/deployment-*.zip"))
	if len(fixtures) == 0 {
		t.Fatal("there is no fixture")
	}
	for _, fixture := range fixtures {
		t.Run(filepath.Base(fixture), func(t *testing.T) {
			dir, archive := t.TempDir(), testkit.Must(zip.OpenReader(fixture))
			testkit.Check(t, errors.Join(os.CopyFS(dir, archive), archive.Close()))
			want := testkit.Must(codec.DecodeEvents(nil, testkit.Must(os.ReadFile(filepath.Join(dir, "pending.json")))))
			w := startWorker(t, "--listen=127.0.0.1:0", "--data-dir", dir, "--config", filepath.Join(dir, "fragpack.yaml"))

			printed := expect(t, command(t,
				fmt.Sprint("packworker tail --durable reader --count ", len(want), " --nats-url ", w.URL)), 0)
			got := testkit.Must(codec.DecodeEvents(nil,
				[]byte("["+strings.ReplaceAll(strings.TrimSpace(printed), "\n", ",")+"]")))
			for _, events := range [][]codec.Event{got, want} {
				slices.SortStableFunc(events, func(a, b codec.Event) int {
					return strings.Compare(fmt.Sprint(a.Class), fmt.Sprint(b.Class))
				})
			}
			for i := range want {
				got[i].Detail, got[i].Time = want[i].Detail, time.Time{} // the wording may improve
				if got[i] != want[i] {
					t.Fatalf("got %+v, want %+v", got[i], want[i])
				}
			}
			expect(t, command(t, "packworker verify --nats-url", w.URL), 0, "older ones were trimmed")
			if log := w.Stderr.String(); strings.Contains(log, `"ERROR"`) {
				t.Errorf("it opens with errors:\n%s", log)
			}
		})
	}
}

func TestWriteAFixture(t *testing.T) {
	if *newFixture == "" {
		t.Skip("run with -fixture to add one")
	}
	d := testkit.New(t)
	stop := d.Worker(func(w *config.Worker) {
		w.Rules, w.Storage.Retention = testkit.MobileRules(8*time.Second), config.Retention{Age: time.Second}
		w.TrimDelay, w.Rules.Policy, w.Rules.DropLouder = time.Second, fit.Spread, true
	})
	run := d.Record(1)
	tick := func() {
		overdue := frame.Tick{Kind: frame.Overdue, Classes: []core.Class{1, 2}}
		testkit.Must(d.JS.Publish(t.Context(), d.TickSubject(), overdue.Bytes()))
	}
	run.Send(10) // these end up in snapshots
	run.AwaitAnswers()
	run.Send(10)
	d.AwaitTrimmed(d.Store().Assignments.Stream, uint64(len(run.AwaitAnswers())))
	stop()
	stop = d.Worker(func(w *config.Worker) { w.Storage.Retention = config.Retention{} })
	_, _, err := testkit.Must(client.New(d.Conn, "")).SetRules(t.Context(), func(r *config.Rules) { r.MaxBins = 2 })
	testkit.Check(t, err)
	run.Send(5) // in the log
	answered := run.AwaitAnswers()
	reader := testkit.Must(testkit.Must(client.New(d.Conn, "")).Consume(t.Context(),
		client.ConsumerOptions{Durable: "reader"}))
	testkit.Check(t, reader.Close(t.Context()))
	stop()
	stop = d.Worker(func(w *config.Worker) { w.Classes = testkit.Must(classes.ParseSet("999")) })
	tick()
	run.Send(5) // in class frames
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Unrouted == 0, "all routed") })
	stop()
	tick()
	run.Send(5) // in arrivals

	// The pending events are the answers as of their storage times, and then all the expiries.
	pending, all := codec.NewEncoder(codec.JSON), run.Undisturbed()
	for _, class := range slices.Sorted(maps.Keys(all)) {
		for _, e := range all[class][len(answered[class]):] {
			pending.AddEvent(&e)
		}
	}
	d.RestartBus(func() {
		const mode = fs.FileMode(0o600)
		file := testkit.Must(os.OpenFile(*newFixture, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o666))
		archive := zip.NewWriter(file)
		testkit.Check(t, errors.Join(
			os.WriteFile(filepath.Join(d.DataDir, "pending.json"), pending.Bytes(), mode),
			os.WriteFile(filepath.Join(d.DataDir, "fragpack.yaml"),
				[]byte("version: 1\nmobile: true\nclass-count: 8\nmax-bins: 6\nttl: 8s\n"+
					"policy: spread\ndrop-louder: true\nretention: forever\n"), mode),
			archive.AddFS(os.DirFS(d.DataDir)), archive.Close(), file.Close()))
	})
}
