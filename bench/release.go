package main

import (
	"fmt"
	"strings"

	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// figures is what several runs of one build gave.
type figures struct{ rate, p50, p99, cpu, memory samples }

func (f *figures) add(w *rig.Process, r result) {
	f.rate, f.p50, f.p99 = append(f.rate, r.Rate), append(f.p50, r.Latency.P50), append(f.p99, r.Latency.P99)
	f.cpu = append(f.cpu, r.perRequest(cpuTime(w)))
	f.memory = append(f.memory, memoryMiB(w, "VmHWM"))
}

func (f *figures) print(name, build string) {
	row(name, build, f.rate.rate(), f.p50.spread(1), f.p99.spread(1), f.cpu.spread(1), f.memory.spread(0))
}

// release measures this tree against a build of a release. The two take
// turns, each with its own loadgen, since one build's p99 varies by a third.
func release(l *lab) {
	released, current := must(rig.BuildRelease(l.ctx, *against)), l.programs
	measure := func(build rig.Programs, into *figures, rules, load string) {
		l.programs = build
		w := l.alone(strings.Fields(rules)...)
		into.add(w, l.load(w.URL, load))
		l.programs = current
	}
	const fullSpeed, manyCells = flatOut + "--count 3000000", "--rate 50k/s --cells 5000 --duration 20s"
	var baseline string
	header("case", "build", "arrivals a second", "p50 ms", "p99 ms",
		"µs of CPU a request, with the bus", "peak memory, MiB")
	for _, c := range []struct{ name, load, rules string }{
		{"3 million at full speed", fullSpeed, ""},
		{"50k/s over 5,000 cells", manyCells, ""},
		{"the same, by cell", manyCells, "--classify-by=cell"},
		{"1,000/s", "--rate 1k/s --duration 10s", ""},
	} {
		var before, now figures
		var a samples
		for range *repeats {
			if c.load == fullSpeed {
				a = append(a, singleMessages(l))
			}
			measure(released, &before, c.rules, c.load)
			measure(current, &now, c.rules, c.load)
		}
		before.print(c.name, "release")
		now.print(c.name, "this")
		if a != nil {
			baseline = fmt.Sprintf("Between the runs at full speed, A was %s a second. The release gave %.2f × A, "+
				"and this tree %.2f × A.",
				a.rate(), before.rate.median()/a.median(), now.rate.median()/a.median())
		}
	}
	fmt.Printf("\n%s\n", baseline)
}
