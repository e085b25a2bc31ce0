package backup_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/backup"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

var newFixture = flag.String("fixture", "", "write a new backup to this file")

func TestMain(m *testing.M) {
	testkit.MostlyWaiting()
	m.Run()
}

func quiet(string) {}

func save(d *testkit.Deployment) []byte {
	var file bytes.Buffer
	testkit.Must(backup.Save(d.T.Context(), d.Store(), &file, quiet))
	return file.Bytes()
}

func restore(d *testkit.Deployment, file []byte, keepSeq bool) error {
	options := backup.Options{KeepSeq: keepSeq, Log: testkit.Log(d.T), Progress: quiet}
	checked, err := backup.Check(bytes.NewReader(file), quiet)
	if err == nil {
		_, err = backup.Restore(d.T.Context(), d.Bus, checked, options)
	}
	return err
}

func connect(d *testkit.Deployment) *client.Client {
	c := testkit.Must(client.New(d.Connect(), d.Namespace))
	d.T.Cleanup(c.Close)
	return c
}

func user(id string, itemSeq uint64) codec.Request {
	return codec.Request{ID: id, Cell: "north", W: 3, F: 4, ItemSeq: itemSeq}
}

// small is a mobile deployment whose rules were changed, with a live user b in bin 1 and a tombstone for a.
func small(t *testing.T) *testkit.Deployment {
	d := testkit.New(t)
	stop := d.Worker(func(w *config.Worker) { w.Rules = testkit.MobileRules(time.Hour) })
	defer stop()
	c := connect(d)
	testkit.Must(c.Assign(t.Context(), user("a", 5)))
	testkit.Check(t, testkit.Must(c.Consume(t.Context(), client.ConsumerOptions{Durable: "billing"})).Close(t.Context()))
	testkit.Must(c.Assign(t.Context(), user("b", 5)))
	_, _, err := c.SetRules(t.Context(), func(r *config.Rules) { r.MaxBins = 2 })
	testkit.Check(t, err)
	testkit.Must(c.Release(t.Context(), user("a", 6)))
	return d
}

// checkSmall restores that deployment's backup, and returns the seq of its next event.
func checkSmall(t *testing.T, file []byte, keepSeq bool) uint64 {
	t.Helper()
	d := testkit.New(t)
	testkit.Check(t, restore(d, file, keepSeq))
	d.Worker()
	c := connect(d)
	first, err := c.Assign(t.Context(), user("a", 5))
	_, stale := c.Report(t.Context(), user("b", 4))
	if !errors.Is(err, client.ErrStale) || !errors.Is(stale, client.ErrStale) {
		t.Errorf("the item_seqs are forgotten: %v, %v", err, stale)
	}
	b, x := testkit.Must(c.Assign(t.Context(), user("b", 6))), testkit.Must(c.Assign(t.Context(), user("x", 1)))
	if _, err := c.Assign(t.Context(), user("y", 1)); b.Kind != codec.Duplicate || b.Bin != 1 || x.Bin != 0 ||
		!errors.Is(err, client.ErrBlocked) {
		t.Errorf("got %+v, %+v and %v", b, x, err)
	}
	events := testkit.Must(c.Consume(t.Context(), client.ConsumerOptions{Durable: "billing", Cells: []string{"north"}}))
	defer events.Stop()
	for e, err := range events.All(t.Context()) {
		gap, isGap := errors.AsType[*client.GapError](err)
		if !isGap {
			t.Fatalf("the durable consumer is not told, and gets %+v, %v", e, err)
		}
		if gap.Class == first.Class {
			testkit.Check(t, testkit.Want(gap.From == 2 && gap.To == first.Seq-1 && gap.Lost != keepSeq,
				"another gap than %+v", *gap))
			break
		}
	}
	report := d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(r.Requests == 8, "8 requests, not %d", r.Requests)
	})
	if audit := d.Audit(); audit.Violations > 0 || audit.LiveItems != 2 || len(report.Classes) != 1 {
		t.Errorf("the audit is %+v, and the classes %+v", audit, report.Classes)
	}
	return first.Seq
}

func TestARestoreHasTheWholeStateAndUsesNoSeqAgain(t *testing.T) {
	t.Parallel()
	file := save(small(t))
	if *newFixture != "" {
		testkit.Check(t, os.WriteFile(*newFixture, file, 0o600))
	}
	kept, first, second := checkSmall(t, file, true), checkSmall(t, file, false), checkSmall(t, file, false)
	if kept != 4 || first < 1e15 || second < first+1000 || second > 1<<53 {
		t.Errorf("the restored classes go on at %d, %d and %d", kept, first, second)
	}
}

// The fixtures are never changed or removed. Their users' ttl has long passed on the shelf.
func TestEveryStoredBackupStillRestores(t *testing.T) {
	t.Parallel()
	fixtures := testkit.Must(filepath.Glob("testdata/backup-*.tar.gz"))
	testkit.Check(t, testkit.Want(len(fixtures) > 0, "a fixture"))
	for _, fixture := range fixtures {
		checkSmall(t, testkit.Must(os.ReadFile(fixture)), false)
	}
}

func unzip(file []byte) []byte {
	return testkit.Must(io.ReadAll(testkit.Must(gzip.NewReader(bytes.NewReader(file)))))
}

func TestADamagedBackupChangesNothing(t *testing.T) {
	t.Parallel()
	file, d := save(small(t)), testkit.New(t)
	const gzipHeader = 10 // whose time and system mean nothing
	for i := gzipHeader; i < len(file); i++ {
		flipped := slices.Clone(file)
		flipped[i] ^= 0xff
		for _, damaged := range [][]byte{flipped, file[:i]} {
			_, err := backup.Check(bytes.NewReader(damaged), quiet)
			// A few changes leave the contents as they are, such as one that copies zeros from elsewhere.
			if !strings.Contains(fmt.Sprint(err), "damaged") && (err != nil || !bytes.Equal(unzip(damaged), unzip(file))) {
				t.Fatalf("damage at byte %d of %d gives %v", i, len(file), err)
			}
		}
	}
	for _, other := range [][]byte{nil, []byte("id,w,f\n"), file[:len(file)-1], slices.Concat(file, []byte("more"))} {
		if restore(d, other, false) == nil || len(testkit.Must(store.Streams(t.Context(), d.Bus))) > 0 {
			t.Errorf("%.20q is restored, or has left a stream", other)
		}
	}
}

func TestAnOccupiedNamespaceStaysAsItIs(t *testing.T) {
	t.Parallel()
	d := small(t)
	file, before := save(d), d.Stored()
	if err := restore(d, file, false); !errors.Is(err, store.ErrOccupied) {
		t.Errorf("got %v", err)
	}
	testkit.Check(t, d.JS.DeleteKeyValue(t.Context(), "pack_state"))
	if err := restore(d, file, false); !errors.Is(err, store.ErrOccupied) {
		t.Errorf("beside a part of a deployment, got %v", err)
	}
	testkit.Check(t, d.Stored().Differs(before))
}

func TestAClassThatWasUnusedJumpsTooAndHoldsUpNoTrimming(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Found(func(w *config.Worker) {
		w.Rules, w.Storage.Retention = testkit.Rules("1000"), config.Retention{Age: time.Second}
	})
	restored := testkit.New(t)
	testkit.Check(t, restore(restored, save(d), false))
	restored.Worker(func(w *config.Worker) { w.TrimDelay = 0 })
	c, end := connect(restored), restored.Store().Assignments.Opened().State.LastSeq
	if e := testkit.Must(c.Assign(t.Context(), user("a", 0))); e.Seq < 1e15 {
		t.Errorf("its first event is %+v", e)
	}
	testkit.Eventually(t, func() error {
		first := testkit.Must(restored.Store().Assignments.Info(t.Context(), "")).State.FirstSeq
		return testkit.Want(first > end, "the front of the log to pass %d, not %d", end, first)
	})
	testkit.Check(t, testkit.Must(restored.JS.Stream(t.Context(), "pack_snapshots")).Purge(t.Context()))
	testkit.Must(c.Assign(t.Context(), codec.Request{ID: "b", W: 1, F: 1e6}))
}

func TestRemoveDeletesOnlyItsNamespace(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	stop := d.Worker()
	testkit.Must(d.JS.CreateStream(t.Context(),
		jetstream.StreamConfig{Name: "pack_mine", Subjects: []string{"pack.mine"}}))
	left := func(shallDelete bool) string {
		err := backup.Remove(t.Context(), d.Bus, shallDelete, func(*jetstream.StreamInfo) {})
		count := 0
		for range d.JS.StreamNames(t.Context()).Name() {
			count++
		}
		return fmt.Sprint(count, " ", err != nil)
	}
	whileRunning := left(true)
	stop()
	testkit.Check(t, d.JS.DeleteStream(t.Context(), "pack_snapshots"))
	testkit.Must(d.JS.CreateStream(t.Context(),
		jetstream.StreamConfig{Name: "pack_snapshots", Subjects: []string{"photos"}}))
	if got := fmt.Sprint(whileRunning, ", ", left(false), ", ", left(true)); got != "8 true, 8 false, 2 false" {
		t.Errorf("the streams left, and whether it failed: %s", got)
	}
}

func TestAFileAppearsOnlyWhenItIsWhole(t *testing.T) {
	dir := t.TempDir()
	name := filepath.Join(dir, "backup")
	for _, failure := range []error{nil, io.ErrUnexpectedEOF} {
		err := backup.WriteFile(name, func(out io.Writer) error {
			_, _ = fmt.Fprint(out, failure, strings.Repeat(" ", 2<<20))
			return failure
		})
		if kept := testkit.Must(os.ReadFile(name)); !errors.Is(err, failure) || !bytes.HasPrefix(kept, []byte("<nil>")) ||
			len(testkit.Must(os.ReadDir(dir))) != 1 {
			t.Errorf("after %v the file is %.20q, among %v", err, kept, testkit.Must(os.ReadDir(dir)))
		}
	}
}

func TestPruningKeepsTheLatestAndWhatIsNotOurs(t *testing.T) {
	dir, day := t.TempDir(), func(n int) time.Time { return time.Date(2026, 3, n, 2, 0, 0, 0, time.UTC) }
	kept := []string{ // in the order of their names; the clock was once set far ahead
		backup.DatedName("pack-2", day(1)), backup.DatedName("pack", day(3)), backup.DatedName("pack", day(4)),
		backup.DatedName("pack", day(30)), "pack-mine.tar.gz",
	}
	for _, name := range append(kept, backup.DatedName("pack", day(1)), backup.DatedName("pack", day(2))) {
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	testkit.Check(t, backup.Prune(filepath.Join(dir, kept[2]), "pack", 3))
	if left := testkit.Must(fs.Glob(os.DirFS(dir), "*")); !slices.Equal(left, kept) {
		t.Errorf("%q are left", left)
	}
}
