package main

import (
	"fmt"
	"strings"

	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// figures is what several runs of one build gave.
type figures struct{ rate, p50, p99, cpu, loadCPU, memory samples }

func (f *figures) add(w *rig.Process, r result) {
	f.rate, f.p50, f.p99 = append(f.rate, r.Rate), append(f.p50, r.Latency.P50), append(f.p99, r.Latency.P99)
	f.cpu, f.loadCPU = append(f.cpu, r.perRequest(cpuTime(w))), append(f.loadCPU, r.perRequest(r.cpu))
	f.memory = append(f.memory, memoryMiB(w, "VmHWM"))
}

func (f *figures) print(name, build string) {
	row(name, build, f.rate.rate(), f.p50.spread(1), f.p99.spread(1), f.cpu.spread(1), f.loadCPU.spread(1),
		f.memory.spread(0))
}

func printFigureNames(first, second string) {
	header(first, second, "arrivals a second", "p50 ms", "p99 ms",
		"worker's µs of CPU a request", "loadgen's", "worker's peak MiB")
}

// using runs a step with another build's programs.
func using[T any](l *lab, build rig.Programs, step func() T) T {
	defer func(own rig.Programs) { l.programs = own }(l.programs)
	l.programs = build
	return step()
}

// release measures this tree against a build of a release. They take turns, since one build's
// p99 varies by a third. This tree also runs under the released loadgen, to tell their gains apart.
func release(l *lab) {
	released := must(rig.BuildRelease(l.ctx, *against))
	builds := []struct {
		name            string
		worker, loadgen rig.Programs
	}{
		{"release", released, released}, {"this, with the released loadgen", l.programs, released},
		{"this", l.programs, l.programs},
	}
	const fullSpeed, manyCells = flatOut + "--count 3000000", " --cells 5000 --duration 15s"
	var a samples
	printFigureNames("case", "build")
	for _, c := range []struct{ name, load, rules string }{
		{"1k/s", "--rate 1k/s --duration 8s", ""},
		{"10k/s by cell", "--rate 10k/s" + manyCells, "--classify-by=cell"},
		{"50k/s by cell", "--rate 50k/s" + manyCells, "--classify-by=cell"},
		{"full speed", fullSpeed, ""},
		{"the same, in 400 classes", fullSpeed, "--r=1.04"},
		{"the same, with three replicas", flatOut + "--count 1000000", "--replicas=3"},
	} {
		results := make([]figures, len(builds))
		for range *repeats {
			if c.load == fullSpeed && c.rules == "" {
				a = append(a, singleMessages(l))
			}
			for i, build := range builds {
				var w *rig.Process
				if c.rules == "--replicas=3" {
					url := l.cluster(3).URL
					w = using(l, build.worker, func() *rig.Process { return l.worker(c.rules, "--nats-url", url) })
				} else {
					w = using(l, build.worker, func() *rig.Process { return l.alone(strings.Fields(c.rules)...) })
				}
				results[i].add(w, using(l, build.loadgen, func() result { return l.load(w.URL, c.load) }))
			}
		}
		for i, build := range builds {
			results[i].print(c.name, build.name)
		}
	}
	fmt.Printf("\nBetween the runs at full speed, A was %s a second.\n\n", a.rate())
	raceCalls(l, contender{"the released worker", func() float64 {
		return using(l, released, func() float64 { return assignRate(l) })
	}})
}
