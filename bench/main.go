// Bench measures fragpack end to end, with real processes on this machine, and
// prints the tables of docs/performance.md. It reads /proc, so it needs Linux.
//
//	go run ./bench                  # everything but the soak: about an hour
//	go run ./bench throughput soak  # some sections
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"time"

	"github.com/fragpack/fragpack/internal/testkit/rig"
)

var (
	commit    = flag.String("commit", "", "measure the workers of this commit in place of this tree's")
	repeats   = flag.Int("repeats", 3, "runs of each rate; the median is reported, with the range")
	plot      = flag.String("plot", "", "draw the chart of the latency or the workers section to this SVG file")
	instances = flag.String("instances", "", "directory of the public BPPFI instances, for the refined section")
	drives    = flag.String("drives", "", "a log with the columns device and signal_dbm, for the sections moving and snr")
	soakTime  = flag.Duration("soak", 30*time.Minute, "length of the soak")
)

var sections = []struct {
	name string
	run  func(*lab)
}{
	{"throughput", throughput}, {"latency", latency}, {"scale", scale}, {"cpu", cpuCosts},
	{"workers", workers}, {"classes", manyClasses}, {"outage", outage}, {"flood", flood},
	{"idle", idle}, {"failover", failover}, {"takeover", takeover}, {"recovery", recovery}, {"network", network},
	{"expiry", expiry}, {"stations", stations}, {"calls", calls}, {"state", state},
	{"refined", refined}, {"cells", cells},
	{"moving", moving}, {"snr", snr}, {"mobile", mobile}, {"rules", ruleChange}, {"logs", logs},
	{"serverdown", serverDown}, {"roles", roles}, {"sink", sinkSpeed}, {"backup", backupSpeed}, {"verify", verifyCost},
	{"soak", soak},
}

func main() {
	flag.Parse()
	if err := run(flag.Args()); err != nil {
		log.Fatal(err)
	}
}

func run(chosen []string) (err error) {
	var names []string
	for _, section := range sections {
		names = append(names, section.name)
	}
	if len(chosen) == 0 {
		chosen = names[:len(names)-1]
	}
	if slices.ContainsFunc(chosen, func(name string) bool { return !slices.Contains(names, name) }) || *repeats < 1 {
		return fmt.Errorf("the sections are %v, and repeats must be 1 or more", names)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	dir, err := os.MkdirTemp("", "fragpack-bench-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	l := &lab{ctx: ctx, dir: dir}
	l.programs, err = rig.Build(ctx, dir)
	if err != nil {
		return err
	}
	if *commit != "" {
		l.workers = must(rig.BuildRelease(ctx, *commit))
	}
	defer l.clear()
	fmt.Printf("%s, %d cores, %s\n", cpuModel(), runtime.NumCPU(), runtime.Version())
	for _, section := range sections {
		if slices.Contains(chosen, section.name) {
			fmt.Printf("\n## %s\n\n", section.name)
			stolen := watchSteal()
			section.run(l)
			l.clear()
			fmt.Printf("\nThe hypervisor took %.1f%% of the CPU time.\n", stolen())
		}
	}
	return nil
}
