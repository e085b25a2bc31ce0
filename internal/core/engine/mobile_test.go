package engine_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"pgregory.net/rapid"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/testkit"
)

// Each story is of one class, with a budget of two bins and a ttl of 10 s. A line has the time in seconds, what
// arrives, and the events in brief: the id, the kind or the reason, and any bin, old bin and deadline.
var stories = map[string]string{
	"a report needs no knowledge of its user": `
		1 report a                        => a unknown_id
		1 report a w=1                    => a assigned 0 until 11
		2 report a w=2                    => a updated 0 until 12
		3 report a                        => a duplicate 0 until 13`,
	"whoever is heard from is renewed": `
		1 report a w=2; report b w=2; report c w=3 => a assigned 0 until 11; b assigned 0 until 11; c assigned 1 until 11
		2 report a w=3                    => a blocked 0 until 12
		3 update b w=5                    => b infeasible 0 until 13
		4 assign c w=1                    => c id_in_use 1 until 14
		4 report d w=3; report d w=5      => d blocked; d infeasible
		4 report a                        => a duplicate 0 until 14`,
	"under drop-louder, only who is louder and fits nowhere loses its bin": `
		0 set drop-louder                 =>
		1 report a w=2; report b w=2; report c w=3 => a assigned 0 until 11; b assigned 0 until 11; c assigned 1 until 11
		2 report a w=2 f=3; update a w=1 f=0.5 => a blocked 0 until 12; a infeasible 0 until 12
		2 assign a w=5; report a w=3 f=5  => a infeasible 0 until 12; a dropped 0; a blocked
		3 report a; report a w=1 item_seq=5 => a unknown_id; a assigned 1 until 13
		4 report a w=5 item_seq=4         => a stale
		4 update a w=5 item_seq=6; report a w=1 item_seq=5 => a dropped 1; a infeasible; a stale
		4 report a w=1 item_seq=6         => a assigned 1 until 14`,
	"spread uses the budget, and keeps two bins": `
		0 set max-bins=4                  =>
		0 set policy=spread               =>
		1 report a w=1; report b w=1; report c w=2 => a assigned 0 until 11; b assigned 1 until 11; c assigned 0 until 11
		1 report d w=4; report e w=4; report f w=4 => d assigned 2 until 11; e assigned 3 until 11; f blocked
		2 report b w=1                    => b updated 0 from 1 until 12`,
	"the highest number wins": `
		1 report a w=1 item_seq=5         => a assigned 0 until 11
		2 report a w=2 item_seq=4; release a item_seq=4 => a stale; a stale
		2 report a w=2 item_seq=5; report a w=3 => a updated 0 until 12; a updated 0 until 12
		3 release a item_seq=5; report a w=1 item_seq=5 => a released 0; a stale
		3 release a item_seq=5            => a unknown_id
		3 release b item_seq=9; report b w=1 item_seq=9 => b unknown_id; b stale
		3 assign b w=1; report b item_seq=8 => b assigned 0 until 13; b stale`,
	"a number is remembered for a minute": `
		0 set pause-ttl=false             =>
		1 report a w=1 item_seq=5         => a assigned 0 until 11
		1 release b item_seq=5; release c item_seq=5 => b unknown_id; c unknown_id
		61 report b w=1 item_seq=4        => a expired 0; b stale
		62 report c w=1 item_seq=4        => c assigned 0 until 72
		71 report a w=1 item_seq=4; report b item_seq=4 => a stale; b stale`,
	"an item moves only by its own report, and opens no bin": `
		1 report a w=2; report b w=3      => a assigned 0 until 11; b assigned 1 until 11
		1 report a w=1                    => a updated 1 from 0 until 11
		1 report b w=0.001; report a w=0.001 => b updated 1 until 11; a updated 1 until 11
		1 set move-gain=off               =>
		1 report c w=4; report c w=1      => c assigned 0 until 11; c updated 0 until 11`,
	"an outage counts for three seconds": `
		1 report a w=1; report b w=1      => a assigned 0 until 11; b assigned 0 until 11
		2 beat                            =>
		50 report b                       => b duplicate 0 until 60
		100 beat                          =>
		103 beat                          =>
		106 beat                          =>
		107 beat                          => a expired 0
		110 beat 0                        =>
		113 beat 0                        =>
		115 beat                          =>
		116 beat                          => b expired 0`,
	"a lowered budget closes the high bins": `
		1 set max-bins=3                  =>
		1 report a w=3; report b w=3; report c w=3 => a assigned 0 until 11; b assigned 1 until 11; c assigned 2 until 11
		1 set max-bins=1                  =>
		1 report d w=1; report e w=1      => d assigned 0 until 11; e blocked
		1 report c w=2; release a; release d => c updated 2 until 11; a released 0; d released 0
		1 report c w=2; report b w=2      => c updated 0 from 2 until 11; b updated 0 from 1 until 11`,
	"an item keeps its deadline until its next renewal": `
		0 set pause-ttl=false             =>
		1 report a w=1                    => a assigned 0 until 11
		1 set ttl=2s                      =>
		2 report b w=1                    => b assigned 0 until 4
		5 set ttl=0                       => b expired 0
		6 report c w=1; report 0 w=1      => c assigned 0; 0 assigned 0
		7 set ttl=20s                     =>
		27 report c                       => c duplicate 0 until 47
		28 beat                           => 0 expired 0; a expired 0`,
}

const storyStart = 1_000_000 // seconds

// storyPayload returns what a line of a story stores, and keeps the latest rules.
func storyPayload(at core.Position, text string, latest *frame.Rules) (isTick bool, payload []byte) {
	switch words := strings.Fields(text); words[0] {
	case "beat":
		return true, []byte("3 " + text)
	case "set":
		rules, flags := latest.Rules, pflag.NewFlagSet("", pflag.PanicOnError)
		rules.AddFlags(flags)
		_ = flags.Parse([]string{"--" + words[1]})
		*latest = latest.Next(time.Unix(0, at.Stamp), rules)
		return true, frame.Tick{Kind: frame.NewRules, Rules: *latest}.Bytes()
	}
	var records []string
	for brief := range strings.SplitSeq(text, ";") {
		words := strings.Fields(brief)
		record := fmt.Sprintf(`{"op":%q,"id":%q`, words[0], words[1])
		for _, field := range words[2:] {
			record += `,"` + strings.NewReplacer("w=", `f":4,"w":`, "=", `":`).Replace(field)
		}
		records = append(records, record+"}")
	}
	return false, []byte("[" + strings.Join(records, ",") + "]")
}

func brief(e codec.Event) string {
	text := e.ID + " " + cmp.Or(string(e.Reason), string(e.Cause), string(e.Kind))
	if e.Kind != codec.Rejected || e.HasBin {
		text += fmt.Sprint(" ", e.Bin)
	}
	if e.Kind == codec.Updated && e.FromBin != e.Bin {
		text += fmt.Sprint(" from ", e.FromBin)
	}
	if e.ExpiresMs != 0 {
		text += fmt.Sprint(" until ", e.ExpiresMs/1000-storyStart)
	}
	return text
}

func TestStoriesOfUsersWhoMove(t *testing.T) {
	for name, story := range stories {
		t.Run(name, func(t *testing.T) {
			rules := testkit.MobileRules(10 * time.Second)
			rules.ClassCount, rules.MaxBins = 1, 2
			local, latest := testkit.Must(engine.NewLocal(rules)), frame.Rules{Change: config.Change{Rules: rules}}
			for line := range strings.Lines(strings.TrimSpace(story)) {
				seconds, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
				text, want, _ := strings.Cut(rest, "=>")
				at := core.Position{Stamp: int64(storyStart+testkit.Must(strconv.Atoi(seconds))) * int64(time.Second)}
				isTick, payload := storyPayload(at, text, &latest)
				var got []string
				local.Arrive(at, isTick, payload, func(e codec.Event) { got = append(got, brief(e)) })
				if strings.Join(got, "; ") != strings.TrimSpace(want) {
					t.Fatalf("%s\ngives %q", strings.TrimSpace(line), got)
				}
			}
		})
	}
}

// A report with no size is left out: if it overtakes the one that would assign its user, that one is stale.
func TestEveryOrderOfDeliveryEndsWithTheSameUsers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var requests []codec.Request
		want := map[string]float64{}
		for number := range rapid.Uint64Range(1, 40).Draw(t, "numbers") {
			r := codec.Request{
				Op: codec.Report, ID: rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "id"), ItemSeq: number + 1,
				Cell: rapid.SampledFrom([]string{"north", "south"}).Draw(t, "cell"),
				W:    rapid.Float64Range(0.1, 4).Draw(t, "w"), F: 4,
			}
			requests, want[r.Cell+r.ID] = append(requests, r), r.W
			if rapid.Bool().Draw(t, "and a release with the same number") {
				r.Op = codec.Release
				requests = append(requests, r)
				delete(want, r.Cell+r.ID)
			}
			if rapid.Bool().Draw(t, "sent twice") {
				requests = append(requests, r)
			}
		}
		local, got := testkit.Must(engine.NewLocal(config.MobileRules())), map[string]float64{}
		for _, r := range rapid.Permutation(requests).Draw(t, "delivery") {
			if e := local.Decide(core.Position{Stamp: 1e18}, codec.Record{Request: r}); e.Kind == codec.Released {
				delete(got, e.Cell+e.ID)
			} else if e.Kind != codec.Rejected {
				got[e.Cell+e.ID] = e.W
			}
		}
		if !maps.Equal(got, want) {
			t.Fatalf("it ends with %v, want %v", got, want)
		}
	})
}

func TestTheOldestTombstonesGoAtTheirBound(t *testing.T) {
	local := testkit.Must(engine.NewLocal(config.MobileRules()))
	decide := func(op codec.Op, id int) codec.Event {
		request := codec.Request{Op: op, ID: strconv.Itoa(id), W: 1, F: 4, ItemSeq: 1}
		return local.Decide(core.Position{Stamp: 1e18}, codec.Record{Request: request})
	}
	for id := range engine.MaxTombstones + 1 {
		decide(codec.Release, id)
	}
	first, second := decide(codec.Report, 0), decide(codec.Report, 1)
	if first.Reason != "" || second.Reason != codec.Stale {
		t.Errorf("the oldest gives %+v, and the next %+v", first, second)
	}
}

// BenchmarkMobileMemory gives the bytes of a live item, and those of a class's tombstones at their bound.
func BenchmarkMobileMemory(b *testing.B) {
	const items = 1_000_000
	heap := func(rules config.Rules, op codec.Op) float64 {
		var before, after runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&before)
		rules.ClassCount = 1
		local, random := testkit.Must(engine.NewLocal(rules)), rand.New(rand.NewPCG(1, 2))
		for i := range items {
			local.Decide(core.Position{Stamp: 1e18}, codec.Record{Request: codec.Request{
				Op: op, ID: fmt.Sprintf("%016d", i), Cell: strconv.Itoa(i % 10_000), W: 1, F: 4 + 20*random.Float64(), ItemSeq: 1,
			}})
		}
		runtime.GC()
		runtime.ReadMemStats(&after)
		runtime.KeepAlive(local)
		return float64(after.HeapAlloc - before.HeapAlloc)
	}
	for b.Loop() {
		b.ReportMetric(heap(config.DefaultRules(config.ByCell), codec.Assign)/items, "bytes/item-by-cell")
		b.ReportMetric(heap(config.MobileRules(), codec.Assign)/items, "bytes/item-mobile")
		b.ReportMetric(heap(config.MobileRules(), codec.Release)/(1<<20), "MiB-of-tombstones")
	}
}
