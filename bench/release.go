package main

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// release measures this tree against a build of the latest release. The two take
// turns, each with its own loadgen, since one build's p99 varies by a third.
func release(l *lab) {
	dir := filepath.Join(l.dir, "release")
	check(os.MkdirAll(dir, 0o750))
	builds := []rig.Programs{must(rig.BuildRelease(l.ctx, dir)), l.programs}
	defer func() { l.programs = builds[1] }()
	header("case", "build", "arrivals a second", "p50 ms", "p99 ms", "µs of CPU a request, with the bus", "peak memory, MiB")
	for _, c := range []struct{ name, load, newRules string }{
		{"3 million at full speed", flatOut + "--count 3000000", ""},
		{"50k/s over 5,000 cells", "--rate 50k/s --cells 5000 --duration 20s", ""},
		{"the same, by cell", "--rate 50k/s --cells 5000 --duration 20s", "--classify-by=cell"},
		{"1,000/s", "--rate 1k/s --duration 10s", ""},
	} {
		var figures [2][5]samples
		for range *repeats {
			for i, build := range builds {
				if i == 0 && c.newRules != "" {
					continue
				}
				l.programs = build
				w := l.alone(strings.Fields(c.newRules)...)
				r := l.load(w.URL, c.load)
				for column, value := range []float64{r.Rate, r.Latency.P50, r.Latency.P99, float64(cpuTime(w).Microseconds()) / float64(r.Answered), memoryMiB(w, "VmHWM")} {
					figures[i][column] = append(figures[i][column], value)
				}
			}
		}
		for i, name := range []string{"release", "this"} {
			if f := figures[i]; f[0] != nil {
				row(c.name, name, f[0].rate(), f[1].spread(1), f[2].spread(1), f[3].spread(1), f[4].spread(0))
			}
		}
	}
}
