package main

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/go-json-experiment/json"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/dial"
	"github.com/fragpack/fragpack/internal/loadgen"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// lab owns the processes and files of one measurement.
type lab struct {
	ctx      context.Context //nolint:containedctx // It ends the whole run.
	programs rig.Programs
	workers  rig.Programs // if not empty, another build whose workers are measured
	dir      string
	cleanups []func()
}

// check ends the run on an error: a figure from a broken run is worthless.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func (l *lab) data() string { return filepath.Join(l.dir, "data") }

// clear stops everything and removes its data.
func (l *lab) clear() {
	for _, cleanup := range slices.Backward(l.cleanups) {
		cleanup()
	}
	l.cleanups = nil
	check(os.RemoveAll(l.data()))
}

func (l *lab) own(p *rig.Process) *rig.Process {
	l.cleanups = append(l.cleanups, func() { p.Stop(os.Kill) })
	return p
}

func (l *lab) worker(args ...string) *rig.Process {
	return l.own(must(cmp.Or(l.workers, l.programs).Worker(l.ctx, append(args, "--pprof")...)))
}

// alone starts afresh with one worker and its embedded bus.
func (l *lab) alone(args ...string) *rig.Process {
	l.clear()
	return l.worker(append(args, "--listen=127.0.0.1:0", "--data-dir", l.data())...)
}

// cluster starts afresh with only servers.
func (l *lab) cluster(size int) *rig.Cluster {
	l.clear()
	return l.clusterWith(size, "")
}

func (l *lab) clusterWith(size int, extra string) *rig.Cluster {
	check(os.Mkdir(l.data(), 0o750))
	c := must(l.programs.Cluster(l.ctx, l.data(), size, extra))
	l.cleanups = append(l.cleanups, c.Kill)
	return c
}

func (l *lab) connect(url string) *bus.Bus {
	b := must(dial.Open(config.Connection{URL: url, Namespace: config.DefaultNamespace}, slog.New(slog.DiscardHandler)))
	l.cleanups = append(l.cleanups, b.Conn.Close)
	return b
}

func (l *lab) client(url string) *client.Client {
	c := must(client.New(l.connect(url).Conn, ""))
	l.cleanups = append(l.cleanups, c.Close)
	return c
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// result is what loadgen reports, and the CPU time that it took.
type result struct {
	loadgen.Report
	cpu time.Duration
}

// perRequest returns some CPU time in microseconds for each request answered.
func (r result) perRequest(cpu time.Duration) float64 {
	return float64(cpu.Microseconds()) / float64(r.Answered)
}

// startLoad starts loadgen, and returns a function that waits for it.
func (l *lab) startLoad(url, args string) func() result {
	p := l.own(must(rig.Start(l.programs.Command(l.ctx,
		"loadgen", append(strings.Fields(args), "--output=json", "--nats-url", url)...))))
	return func() (r result) {
		ended := p.Wait()
		if !ended.Success() {
			panic(fmt.Sprintf("loadgen %s: %s%s", args, &p.Stdout, &p.Stderr))
		}
		check(json.Unmarshal([]byte(p.Stdout.String()), &r.Report))
		r.cpu = ended.UserTime() + ended.SystemTime()
		return r
	}
}

func (l *lab) load(url, args string) result { return l.startLoad(url, args)() }

func (l *lab) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-l.ctx.Done():
		check(l.ctx.Err())
	}
}

// samples is several runs of one measurement.
type samples []float64

func (s samples) median() float64 { return s.quantile(0.5) }

func (s samples) quantile(q float64) float64 {
	return slices.Sorted(slices.Values(s))[min(int(q*float64(len(s))), len(s)-1)]
}

func (s samples) rate() string {
	return fmt.Sprintf("%s (%s to %s)", thousands(s.median()), thousands(slices.Min(s)), thousands(slices.Max(s)))
}

// spread gives the median and the range.
func (s samples) spread(decimals int) string {
	return fmt.Sprintf("%.*f (%.*f to %.*f)", decimals, s.median(), decimals, slices.Min(s), decimals, slices.Max(s))
}

func thousands(n float64) string { return commas(1000 * math.Round(n/1000)) }

func header(names ...string) {
	row(names...)
	row(slices.Repeat([]string{"---"}, len(names))...)
}

func row(cells ...string) { fmt.Printf("| %s |\n", strings.Join(cells, " | ")) }

func procFile(path string) string { return string(must(os.ReadFile("/proc/" + path))) }

func procValue(path, key string) string {
	_, rest, _ := strings.Cut(procFile(path), key)
	line, _, _ := strings.Cut(rest, "\n")
	return strings.Trim(line, ": \t")
}

func cpuModel() string { return cmp.Or(procValue("cpuinfo", "model name"), "unknown CPU") }

func number(text string) float64 { return must(strconv.ParseFloat(text, 64)) }

func cpuTime(p *rig.Process) time.Duration {
	const tick = 10 * time.Millisecond
	fields := strings.Fields(procFile(fmt.Sprint(p.Pid, "/stat")))
	return time.Duration(number(fields[13])+number(fields[14])) * tick
}

func residentMiB(p *rig.Process) float64 { return memoryMiB(p, "VmRSS") }

func memoryMiB(p *rig.Process, key string) float64 {
	return number(strings.Fields(procValue(fmt.Sprint(p.Pid, "/status"), key))[0]) / 1024
}

// watchSteal returns a function that gives the percentage of CPU time lost to
// other guests since now. Tail latency rises steeply with it.
func watchSteal() func() float64 {
	read := func() (stolen, total float64) {
		fields := strings.Fields(procValue("stat", "cpu "))[:8]
		for _, field := range fields {
			total += number(field)
		}
		return number(fields[7]), total
	}
	stolenBefore, totalBefore := read()
	return func() float64 {
		stolen, total := read()
		return 100 * (stolen - stolenBefore) / (total - totalBefore)
	}
}

// commas writes a whole number with its thousands set apart.
func commas[T int | uint64 | float64](n T) string {
	return humanize.Comma(int64(math.Round(float64(n))))
}
