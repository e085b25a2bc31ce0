package sim

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

const faultsInAPlan = 10

// plan is all that a seed chooses.
type plan struct {
	seed          uint64
	rules         config.Rules // the first
	becomesMobile bool         // or is
	retention     time.Duration
	workers       int
	freshNames    bool          // a worker that starts again takes another name
	latency       time.Duration // the most that a sound link has, each way

	stations, users  int           // users at each station
	think            time.Duration // the longest between two calls about a user
	producers, sinks int
	faults           []fault

	// Only scenarios use these.
	pin              func(host string, settings *config.Worker)
	writeRate        int  // of each worker
	maxSubscriptions int  // of each connection
	maxConsumers     int  // of each stream
	onlyAsk          bool // the stations have no other right
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func newPlan(seed uint64) plan {
	random := rand.New(rand.NewPCG(seed, 0))
	p := plan{
		seed: seed, rules: config.DefaultRules(config.ByFragility),
		retention: pick(random, 3*time.Second, 10*time.Second, time.Hour),
		workers:   1 + random.IntN(4), freshNames: random.IntN(2) == 0,
		latency:  pick(random, 200*time.Microsecond, 4*time.Millisecond, 20*time.Millisecond),
		stations: 1 + random.IntN(3), users: 2 + random.IntN(5), think: between(random, time.Second/2, 2*time.Second),
		producers: 1 + random.IntN(2), sinks: 1 + random.IntN(2),
	}
	if random.IntN(3) > 0 {
		p.rules = testkit.CellRules(0)
		p.rules.ClassCount, p.rules.MaxBins = pick(random, 1, 3, 6), pick(random, 0, 2, 6)
	}
	p.rules.TTL = config.Duration(pick(random, 0, 0, 3*time.Second, 10*time.Second))
	switch draw := random.IntN(6); {
	case draw < 3 && p.rules.ClassifyBy == config.ByCell:
		p.rules.Mobile, p.rules.MoveGain, p.becomesMobile = true, config.MobileRules().MoveGain, true
		fallthrough
	case draw == 0:
		p.rules.PauseTTL, p.rules.TTL = true, config.Duration(safeTTL)
	case draw == 3:
		p.becomesMobile = p.rules.ClassifyBy == config.ByCell
	}
	p.rules.EventFormat = pick(random, "msgpack", "json")
	for at := time.Second; len(p.faults) < faultsInAPlan; {
		p.faults = append(p.faults, p.newFault(random, at))
		at += between(random, 0, pick(random, time.Second, 5*time.Second))
	}
	if p.rules.Mobile && random.IntN(2) == 0 {
		p.rules.DropLouder, p.rules.Policy = true, fit.Spread
	}
	return p
}

func (p plan) newFault(random *rand.Rand, at time.Duration) fault {
	f := fault{kind: pick(random, kinds...), at: at}
	f.lasts = between(random, 50*time.Millisecond, pick(random, time.Second, 6*time.Second, 6*time.Second, 20*time.Second))
	worker := workerName(random.IntN(p.workers))
	sink := sinkName(random.IntN(p.sinks))
	switch f.kind.strikes {
	case aSink:
		f.target = sink
	case theDatabase:
		f.target = "the database"
	case aWorker:
		f.target = worker
		if f.kind == frozen { // about as long as a lease, so that it wakes beside its successor
			f.lasts = between(random, 2*time.Second, 6*time.Second)
		}
	case aNewWorker:
		f.target = workerName(p.workers + len(p.faults))
	case aLink:
		station, producer := stationName(random.IntN(p.stations)), producerName(random.IntN(p.producers))
		f.target = pick(random, worker, worker, worker, worker, station, station, producer, consumerName, viewName, sink)
	case aStream:
		f.target = string(pick(random, bus.Arrivals, bus.Classes, bus.Assignments, bus.Snapshots))
	case theBus:
		f.target, f.lasts = "the bus", min(f.lasts, 4*time.Second)
	case theConsumer:
		f.target = consumerName
	case theCalls:
		f.target, f.lasts = flooderName, min(f.lasts, 5*time.Second)
	case theState:
		f.target, f.lasts = "the deployment", time.Second
	case theRules:
		f.target, f.lasts = "the rules", time.Second
	}
	return f
}

func (p plan) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "seed %d: %s; retention %s; %d workers, %d stations, %d producers, %d sinks; links of up to %s",
		p.seed, status.Describe(p.rules), p.retention, p.workers, p.stations, p.producers, p.sinks, p.latency)
	for _, f := range p.faults {
		fmt.Fprintf(&text, "\n  %7.3fs to %7.3fs  %s", f.at.Seconds(), f.end().Seconds(), fmt.Sprintf(f.kind.text, f.target))
	}
	return text.String()
}
