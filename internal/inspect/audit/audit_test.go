package audit_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/inspect/audit"
	"github.com/fragpack/fragpack/internal/testkit"
)

// Each case is a forged log of class 3 (fragilities 3.375 to 5.0625), one event
// a line: seq, kind, id, bin, w, f. A line for a snapshot has the kind "saved".
var logs = []struct{ name, log, want string }{
	{"sound", "1 assigned a 0 2 4; 2 assigned b 0 2 5; 3 duplicate a 0 2 4; 4 released a 0 2 4; 5 assigned c 0 3 5", ""},
	{"decimals", "1 assigned a 0 1.1 3.4; 2 assigned b 0 2.3000000000001 3.4", ""},
	{"overloaded", "1 assigned a 0 2 4; 2 assigned b 0 2.00000000001 5", "event 2: bin 0 of cell \"\" is infeasible"},
	{"overloaded for a moment", "1 assigned a 0 3 5; 2 assigned b 0 1.5 4; 3 released b 0 1.5 4", "event 2: bin 0"},
	{"wrong class", "1 assigned a 0 1 5.0625", "not of this class"},
	{"gap", "1 assigned a 0 1 4; 3 assigned b 0 1 4", "events 2 to 2 are missing"},
	{"repeat", "1 assigned a 0 1 4; 1 assigned b 0 1 4", "event 2 should be here"},
	{"assigned twice", "1 assigned a 0 1 4; 2 assigned a 1 1 4", "assigned while it is live"},
	{"moved", "1 assigned a 0 1 4; 2 duplicate a 1 1 4", "has changed"},
	{"released twice", "1 assigned a 0 1 4; 2 released a 0 1 4; 3 released a 0 1 4", "is not live"},
	{"beheaded", "7 assigned a 0 1 4", "events 1 to 6 are missing"},
	{"updated by fragility", "1 assigned a 0 1 4; 2 updated a 0 2 4", "does not classify by cell"},
	{"trimmed", "7 released old 0 3 4; 8 assigned a 0 3 4; 8 saved a 0 3 4; 8 saved older 0 1 4; 9 assigned b 1 1 4", ""},
	{"trimmed, overloaded before a release", "7 assigned a 0 3 4; 8 released old 0 3 4; 8 saved a 0 3 4", "is infeasible"},
	{"trimmed, overloaded before the snapshot",
		"7 assigned a 0 3 5; 8 released a 0 3 5; 8 saved old 0 1 3.5", "is infeasible"},
	{"trimmed, overloaded after the snapshot", "6 saved old 0 3 4; 7 assigned a 0 3 4", "event 7: bin 0"},
	{"trimmed, with an item lost", "7 assigned a 0 1 4; 7 saved old 0 1 4", "the snapshot holds 1"},
}

func TestTheAuditOfForgedLogs(t *testing.T) {
	url := testkit.New(t).URL
	for i, c := range logs {
		t.Run(c.name, func(t *testing.T) {
			d := testkit.At(t, url)
			d.Namespace = fmt.Sprint("case", i)
			s := testkit.Must(store.Provision(t.Context(), d.Bus, config.DefaultWorker(), testkit.Log(t)))
			var saved *frame.Snapshot
			for line := range strings.SplitSeq(c.log, ";") {
				var seq uint64
				var kind, id string
				var it fit.Saved
				testkit.Must(fmt.Sscan(line, &seq, &kind, &id, &it.Bin, &it.W, &it.F))
				if kind != "saved" {
					event := fmt.Appendf(nil, `[{"kind":%q,"seq":%d,"id":%q,"class":3,"bin":%d,"w":%v,"f":%v}]`,
						kind, seq, id, it.Bin, it.W, it.F)
					testkit.Must(d.JS.Publish(t.Context(), d.EventSubject(3), event))
					continue
				}
				if saved == nil {
					saved = frame.NewSnapshot(frame.Point{Seq: seq}, 1000)
				}
				it.ID = []byte(id)
				saved.Add(it)
			}
			if saved != nil {
				testkit.Check(t, s.SaveSnapshot(t.Context(), 3, saved, 0))
			}
			expectViolation(t, d, c.want)
		})
	}
}

func TestAnIdleClassThatIsTrimmedDuringTheAuditStillCounts(t *testing.T) {
	s := testkit.New(t).Found()
	write := func(class core.Class, seq uint64, events string) uint64 {
		m := store.EventFrame(s.Bus, class, core.Commit{Seq: seq, Writer: "test"}, []byte(events))
		return testkit.Must(s.JS.PublishMsg(t.Context(), m)).Sequence
	}
	for range 60 { // more than a reader fetches ahead
		write(2, 0, "["+strings.Repeat(" ", 200_000)+"]")
	}
	at := write(3, 1, `[{"kind":"assigned","seq":1,"id":"a","class":3,"bin":0,"w":1,"f":4}]`)
	saved := frame.NewSnapshot(frame.Point{Seq: 1, StreamSeq: at}, 1000)
	saved.Add(fit.Saved{ID: []byte("a"), W: 1, F: 4})
	testkit.Check(t, s.SaveSnapshot(t.Context(), 3, saved, 0))
	trim := sync.OnceFunc(func() {
		testkit.Check(t, s.Assignments.Purge(t.Context(), s.EventSubject(3), write(3, 1, "[]")))
	})
	report := testkit.Must(audit.Run(t.Context(), s, func(string) { trim() }))
	if report.Err() != nil || report.LiveItems != 1 || report.Trimmed != 1 {
		t.Errorf("got %+v", report)
	}
}

// expectViolation wants none if the text is empty.
func expectViolation(t *testing.T, d *testkit.Deployment, want string) {
	t.Helper()
	report := d.Audit()
	if found := strings.Join(report.Details, "\n"); (want == "") != (report.Err() == nil) ||
		!strings.Contains(found, want) {
		t.Errorf("found %q, want %q", found, want)
	}
}
