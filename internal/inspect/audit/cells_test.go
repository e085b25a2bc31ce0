package audit_test

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/testkit"
)

// Each case is a forged log of one class by cell, with a budget of two bins and a
// ttl of 100 ms. A frame is the time of its commit, and then its events in brief.
var cellLogs = []struct{ name, log, want string }{
	{"sound", `10: assigned a bin=0 w=3 expires_ms=105, assigned b bin=1 w=2 expires_ms=110, blocked c w=3;
		20: assigned c bin=1 w=1 expires_ms=120, blocked c w=3, assigned d bin=2 w=2 max_bins=3 expires_ms=120;
		30: updated c bin=1 from_bin=1 w=2 expires_ms=130, updated b bin=3 from_bin=1 w=3 max_bins=0 expires_ms=130;
		121: expired a bin=0 w=3, expired d bin=2 w=2`, ""},
	{"in another class", `10: assigned a cell="a" bin=0 w=1 expires_ms=110`, `cell "a" belongs to class 0`},
	{"live twice", `10: assigned a bin=0 w=1 expires_ms=110, assigned a bin=1 w=2 expires_ms=110`,
		"assigned while it is live"},
	{"over the " +
		"budget", `10: assigned a bin=0 w=3 expires_ms=110, assigned b bin=1 w=3 expires_ms=110, assigned c bin=2 w=3 expires_ms=110`, "passes the budget of 2"},
	{"over its own budget", `10: assigned a bin=0 w=3 expires_ms=110, assigned b bin=1 w=3 max_bins=1 expires_ms=110`,
		"passes the budget of 1"},
	{"moved over the budget", `10: assigned a bin=0 w=2 expires_ms=110, assigned b bin=0 w=2 expires_ms=110,
		updated b bin=1 from_bin=0 w=3 max_bins=1 expires_ms=110`, "passes the budget of 1"},
	{"blocked with a bin to spare", `10: assigned a bin=0 w=3 expires_ms=110, blocked b w=3`, "has not spent its budget"},
	{"blocked though it fits",
		`10: assigned a bin=0 w=3 expires_ms=110, assigned b bin=1 w=2 expires_ms=110, blocked c w=2`, "it fits bin 1"},
	{"an update blocked though it is alone",
		`10: assigned a bin=0 w=3 expires_ms=110, blocked a w=4 max_bins=1`, "it fits bin 0"},
	{"moved needlessly", `10: assigned a bin=0 w=2 expires_ms=110, assigned b bin=0 w=1 expires_ms=110,
		updated b bin=1 from_bin=0 w=2 expires_ms=110`, "still fits bin 0"},
	{"stayed though it does not fit", `10: assigned a bin=0 w=2 expires_ms=110, assigned b bin=0 w=1 expires_ms=110,
		updated b bin=0 from_bin=0 w=3 expires_ms=110`, "is infeasible"},
	{"from the wrong bin",
		`10: assigned a bin=0 w=2 expires_ms=110, updated a bin=0 from_bin=1 w=2 expires_ms=110`, "but was in bin 0"},
	{"updated though not live", `10: updated a bin=0 from_bin=0 w=2 expires_ms=110`, "is not live"},
	{"expired early", `10: assigned a bin=0 w=1 expires_ms=110; 110: expired a bin=0 w=1`, "expires early"},
	{"expired in spite of a " +
		"renewal", `10: assigned a bin=0 w=1 expires_ms=110; 50: duplicate a bin=0 w=1 expires_ms=150; 120: expired a bin=0 w=1`, "expires early"},
	{"expired early within a " +
		"frame", `10: assigned a bin=0 w=1 expires_ms=110; 200: expired a bin=0 w=1, assigned b bin=0 w=1 expires_ms=150`, "the time is from 111"},
	{"a short deadline", `10: assigned a bin=0 w=1 expires_ms=110; 50: assigned b bin=0 w=1 expires_ms=60`,
		"is given the deadline 60"},
	{"out of " +
		"order", `20: assigned a bin=0 w=1 expires_ms=110, assigned b bin=0 w=1 expires_ms=120; 200: expired b bin=0 w=1, expired a bin=0 w=1`, "expires after one"},
	{"renewed too late", `10: assigned a bin=0 w=1 expires_ms=110; 200: duplicate a bin=0 w=1 expires_ms=300`,
		"after its deadline"},
}

// These are of a mobile class, whose budget has been lowered to two bins.
var mobileLogs = []struct{ name, log, want string }{
	{"sound", `10: assigned a bin=0 w=3 item_seq=5 at_ms=10 expires_ms=110, assigned b bin=1 w=2 at_ms=10 expires_ms=110,
		updated a bin=1 from_bin=0 w=2 at_ms=10 expires_ms=110, stale a item_seq=4 at_ms=10,
		assigned c bin=0 w=3 at_ms=10 expires_ms=110; 90: blocked b bin=1 w=3 at_ms=90 expires_ms=190;
		120: expired a bin=1 w=2, expired c bin=0 w=3, stale a item_seq=4 at_ms=120`, ""},
	{"overtaken", `10: assigned a bin=0 w=1 item_seq=5 at_ms=10 expires_ms=110, released a bin=0 w=1 item_seq=4 at_ms=10`,
		"is decided with item_seq 4, after 5"},
	{"returned against its release", `10: assigned a bin=0 w=1 at_ms=10 expires_ms=110, released a bin=0 w=1 item_seq=4 at_ms=10,
		assigned a bin=0 w=1 item_seq=4 at_ms=10 expires_ms=110`, "is decided with item_seq 4"},
	{"stale for no reason", `10: assigned a bin=0 w=1 item_seq=5 at_ms=10 expires_ms=110, stale a item_seq=5 at_ms=10`,
		"though the highest is 5"},
	{"remembered too long", `10: assigned a bin=0 w=1 item_seq=5 at_ms=10 expires_ms=110, released a bin=0 w=1 at_ms=10;
		60011: stale a item_seq=4 at_ms=60011`, "though the highest is 0"},
	{"renewed though stale", `10: assigned a bin=0 w=1 item_seq=5 at_ms=10 expires_ms=110,
		stale a item_seq=4 at_ms=10 expires_ms=110`, "renews nothing"},
	{"blocked and not renewed", `10: assigned a bin=0 w=2 at_ms=10 expires_ms=110, assigned b bin=0 w=2 at_ms=10 expires_ms=110,
		assigned c bin=1 w=3 at_ms=10 expires_ms=110, blocked a w=3 at_ms=10`, "without its bin 0"},
	{"dropped without the rule", crowded + `dropped a bin=0 w=2 at_ms=10, blocked a w=3 at_ms=10`, "has no drop-louder"},
	{"a bin opened by choice", `10: assigned a bin=0 w=1 at_ms=10 expires_ms=110,
		updated a bin=1 from_bin=0 w=1 at_ms=10 expires_ms=110`, "opens bin 1 by choice"},
	{"into a closed bin", `10: assigned a bin=2 w=1 at_ms=10 expires_ms=110`, "which a budget of 2 closes"},
	{"left in a closed bin", `10: assigned a bin=2 w=1 max_bins=3 at_ms=10 expires_ms=110,
		updated a bin=2 from_bin=2 w=1 at_ms=10 expires_ms=110`, "stays in the closed bin 2"},
}

// These are under drop-louder and spread too. Each begins with both bins in use.
var dropLogs = []struct{ name, log, want string }{
	{"sound", crowded + `dropped a bin=0 w=2 at_ms=10, blocked a w=3 at_ms=10, infeasible b bin=0 w=2 at_ms=10 expires_ms=110,
		dropped c bin=1 w=3 at_ms=10, infeasible c w=5 at_ms=10, updated b bin=1 from_bin=0 w=2 at_ms=10 expires_ms=110`, ""},
	{"kept though louder", crowded + `blocked a bin=0 w=3 at_ms=10 expires_ms=110`, "though its weight has risen"},
	{"dropped though no louder", crowded + `dropped a bin=0 w=2 at_ms=10, infeasible a w=2 at_ms=10`, "goes from 2 to 2"},
	{"dropped though alone", crowded + `dropped c bin=1 w=3 at_ms=10, blocked c w=4 max_bins=1 at_ms=10`, "it fits bin 1"},
	{"dropped for nothing", crowded + `dropped a bin=0 w=2 at_ms=10, blocked d w=3 at_ms=10`, "does not reject its update"},
	{"dropped in two commits", crowded + `dropped a bin=0 w=2 at_ms=10; 10: blocked a w=3 at_ms=10`, "has no rejection"},
}

const crowded = `10: assigned a bin=0 w=2 at_ms=10 expires_ms=110, assigned b bin=0 w=2 at_ms=10 expires_ms=110,
	assigned c bin=1 w=3 at_ms=10 expires_ms=110, `

// forge returns the JSON of an event in brief. Its fragility is 4, and its cell is of class 1.
func forge(seq uint64, brief string) string {
	words := strings.Fields(brief)
	kind := map[string]string{"blocked": `"rejected","reason":"blocked"`, "stale": `"rejected","reason":"stale"`,
		"expired": `"released","cause":"expired"`, "dropped": `"released","cause":"dropped"`,
		"infeasible": `"rejected","reason":"infeasible"`}[words[0]]
	event := fmt.Sprintf(`{"kind":%s,"seq":%d,"id":%q,"class":1,"f":4`,
		cmp.Or(kind, strconv.Quote(words[0])), seq, words[1])
	for _, field := range words[2:] {
		key, value, _ := strings.Cut(field, "=")
		event += fmt.Sprintf(",%q:%s", key, value)
	}
	return event + "}"
}

func TestTheAuditOfForgedCells(t *testing.T) {
	url := testkit.New(t).URL
	for i, c := range slices.Concat(cellLogs, mobileLogs, dropLogs) {
		t.Run(c.name, func(t *testing.T) {
			d, settings := testkit.At(t, url), config.DefaultWorker()
			d.Namespace, settings.Rules = fmt.Sprint("case", i), testkit.CellRules(100*time.Millisecond)
			settings.Rules.ClassCount, settings.Rules.MaxBins = 2, 2
			testkit.Must(store.Provision(t.Context(), d.Bus, settings, testkit.Log(t)))
			commit := core.Commit{Writer: "forger"}
			if i >= len(cellLogs) {
				commit.Effective = core.EffectiveRules{Policy: "first-fit", MaxBins: 2, Lowered: true, TTL: 100, Mobile: true}
			}
			if i >= len(cellLogs)+len(mobileLogs) {
				commit.Effective.Policy, commit.Effective.DropLouder = "spread", true
			}
			for frame := range strings.SplitSeq(c.log, ";") {
				at, briefs, _ := strings.Cut(strings.TrimSpace(frame), ":")
				var events []string
				for brief := range strings.SplitSeq(briefs, ",") {
					commit.Seq++
					events = append(events, forge(commit.Seq, brief))
				}
				commit.Position.Stamp = int64(testkit.Must(time.ParseDuration(at + "ms")))
				payload := []byte("[" + strings.Join(events, ",") + "]")
				testkit.Must(d.JS.PublishMsg(t.Context(), store.EventFrame(d.Bus, 1, commit, payload)))
			}
			expectViolation(t, d, c.want)
		})
	}
}
