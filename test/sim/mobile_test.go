package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/testkit"
)

// moveUser makes one call about a user who moves, and returns the user as it then is.
func (w *world) moveUser(station *client.Client, user codec.Request, random *rand.Rand) codec.Request {
	user.ItemSeq++
	next, from := user, ""
	next.Op = codec.Report
	next.W, next.F = someSize(random)
	switch random.IntN(12) {
	case 0:
		next.Op = codec.Release
	case 1:
		next.W, next.F = 0, 0
	case 2:
		next.W = 2 * next.F
	case 3, 4:
		from, next.Cell = user.Cell, fmt.Sprint("cell-", random.IntN(4))
	}
	if reply := w.callFrom(station, from, next, patience).reply; reply.Kind != "" && reply.Kind != codec.Rejected {
		user.Cell = next.Cell
	}
	return user
}

// judgeKeeping checks that no user has expired between two answers to its station. Only the station's
// own link can excuse that, since then nothing tells its users from those who have left.
func (w *world) judgeKeeping(log testkit.History) {
	if !engine.Pauses(w.plan.rules) {
		return
	}
	renewals := map[string]*call{} // each user's latest
	for _, c := range w.calls {
		id, e := c.request.ID, c.reply
		if before := renewals[id]; before != nil && !w.wasCutOff(before, c) && e.Class == before.reply.Class {
			events := log[core.ClassNumbered(e.Class)]
			if last := before.reply.Seq; last < e.Seq && e.Seq <= uint64(len(events)) && events[last-1] == before.reply {
				expired := slices.ContainsFunc(events[last:e.Seq], func(between codec.Event) bool {
					return between.Cause == codec.Expired && between.ID == id && between.Cell == before.reply.Cell
				})
				w.expect(!expired || e.Cell != before.reply.Cell, "a user expired between %s and %s", before, c)
			}
		}
		switch {
		case e.Kind == codec.Rejected && c.from != "": // it keeps its old bin, and the handover renews that
		case e.ExpiresMs != 0 && strings.HasPrefix(id, "user-"):
			renewals[id] = c
		default:
			delete(renewals, id)
		}
	}
}

func (w *world) wasCutOff(first, last *call) bool {
	station := "station" + strings.Split(first.request.ID, "-")[1]
	return slices.ContainsFunc(w.plan.faults, func(f fault) bool {
		return f.target == station && f.at <= last.ended && first.began <= f.end()
	})
}

func mobile(faults ...fault) plan {
	p := busy(faults...)
	p.rules, p.becomesMobile = testkit.MobileRules(safeTTL), true
	p.rules.MaxBins, p.stations, p.users = 0, 2, 5
	return p
}

// A user who leaves as the outage begins must still expire, and later only by about its length.
func TestAnOutageCostsNobodyTheChannel(t *testing.T) {
	const outage = 45 * time.Second
	bothWorkers := func(k *kind) []fault {
		return []fault{{k, workerName(0), strikeAt, outage}, {k, workerName(1), strikeAt, outage}}
	}
	for name, faults := range map[string][]fault{
		"of the bus": {{restarted, "the bus", strikeAt, outage}}, "of the workers": bothWorkers(killed),
		"of their links": bothWorkers(blackHoled),
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, mobile(faults...), func(w *world) {
				leaver, station := codec.Request{ID: "leaver", Cell: "north", W: 1, F: 4}, w.connect("other")
				w.sleepUntil(strikeAt - time.Second)
				w.call(station, leaver, patience)
				w.play()
				for _, after := range []time.Duration{safeTTL - 4*time.Second, safeTTL + 5*time.Second} {
					w.sleepUntil(strikeAt + outage + after)
					_, live := w.view.Item("north", "leaver")
					w.expect(live == (after < safeTTL), "%s after the outage, the user who left is live: %t", after, live)
				}
			})
		})
	}
}

// apart gives the first worker the partitioner and the cell north, and the second all else.
func apart() plan {
	p := mobile()
	p.pin = func(host string, settings *config.Worker) {
		if host == workerName(0) {
			settings.Classes = testkit.Must(classes.ParseSet("4")) // that of the cell north
		} else {
			settings.Partitioner = false
		}
	}
	return p
}

func TestNewPartitionersDoNotRunTheClockOfAStuckClass(t *testing.T) {
	p := apart()
	p.stations = 0
	simulate(t, p, func(w *world) {
		station, waiter := w.connect("other"), codec.Request{Op: codec.Report, ID: "waiter", Cell: "south", W: 1, F: 4}
		w.call(station, waiter, patience)
		fix := w.workers[workerName(1)].hold((*process).kill)
		answer := make(chan codec.Event, 1)
		go func() { answer <- w.call(station, waiter, 10*safeTTL).reply }()
		for range safeTTL / time.Second {
			time.Sleep(3 * time.Second)
			w.workers[workerName(0)].hold((*process).kill)()
		}
		fix()
		w.expect((<-answer).Kind == codec.Updated, "the waiting call has not renewed its user")
		w.expect(w.call(station, waiter, patience).reply.Kind == codec.Updated, "the user has expired while it waited")
	})
}

// The station waits for its answer meanwhile, and so renews nothing. The other classes go on expiring.
func TestAClassWithNoOwnerKeepsItsUsers(t *testing.T) {
	simulate(t, apart(), func(w *world) {
		w.call(w.connect("other"), codec.Request{ID: "leaver", Cell: "north", W: 1, F: 4}, patience)
		w.sleepUntil(strikeAt)
		fix := w.workers[workerName(1)].hold((*process).kill)
		time.Sleep(3 * safeTTL)
		_, live := w.view.Item("north", "leaver")
		w.expect(!live, "a user of a sound class has not expired")
		fix()
		time.Sleep(5 * time.Second)
	})
}

func TestWithNoWorkerForCallsNobodyExpires(t *testing.T) {
	lost := fault{stopped, workerName(1), strikeAt, 3 * safeTTL}
	for name, faults := range map[string][]fault{
		"while the other stays": {lost},
		"after all have gone":   {lost, {stopped, workerName(0), strikeAt, safeTTL / 2}},
	} {
		t.Run(name, func(t *testing.T) {
			p := mobile(faults...)
			p.pin = func(host string, settings *config.Worker) { settings.Ask = host == workerName(1) }
			p.onlyAsk = true
			simulate(t, p, func(w *world) {
				w.play()
				time.Sleep(5 * time.Second)
			})
		})
	}
}

func TestAChangeWhoseCommandDiesHoldsEverywhereOrNowhere(t *testing.T) {
	held := map[bool]int{}
	for roundTrips := range 10 {
		simulate(t, quiet(), func(w *world) {
			w.call(w.station(0), user(1), patience)
			operator := w.connect("operator")
			w.link("operator").suffer(afar)
			time.AfterFunc(time.Duration(roundTrips)*2*afar.delay+afar.delay*3/2, w.conns[len(w.conns)-1].Close)
			_, _, _ = operator.SetRules(context.Background(), func(r *config.Rules) { r.MaxBins = 1 })
			time.Sleep(2 * time.Second)
			frames := w.record.all(bus.Assignments)
			held[testkit.Must(store.CommitOf(frames[len(frames)-1].Message)).Effective.MaxBins == 1]++
		})
	}
	if held[true] == 0 || held[false] == 0 {
		t.Errorf("the change holds %d times, and not %d times", held[true], held[false])
	}
}
