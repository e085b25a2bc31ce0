package main

import (
	"fmt"
	"math/rand/v2"
	"strconv"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/files/airtime"
)

// The section in this file counts time on a clock of its own, so it gives the same figures on any machine.

// outcome is what the users of a cell got.
type outcome struct {
	airtime.Shares
	moves float64 // for each report
}

// onAir keeps n users in a cell of 16 channels. Each has a reading every second, sends every
// second one, and stays for two minutes on average. One who is blocked or dropped goes on reporting.
func onAir(m mix, how motion, n int, rules config.Rules) outcome {
	const warmUp, readings, meanStay = 200, 600_000, 120
	local, classifier := must(engine.NewLocal(rules)), must(engine.NewClassifier(rules))
	next, random := m.items(1), rand.New(rand.NewPCG(1, 7))
	users, arrived := make([]mover, n), make([]int, n)
	var air airtime.Cell
	reports, moves := 0, 0
	for step := range warmUp*n + readings {
		if step == warmUp*n {
			air.Times, reports, moves = airtime.Times{}, 0, 0
		}
		u, at := &users[step%n], int64(step)
		if u.offset == nil || random.IntN(meanStay) == 0 {
			decide(local, codec.Request{Op: codec.Release, ID: u.ID})
			air.Leave(u.ID, at, false)
			*u, arrived[step%n] = mover{next(), how.start(random)}, step
			u.Op, u.ID, u.Cell = codec.Report, strconv.Itoa(step), ""
		}
		report := codec.Record{Request: u.Request}
		report.SignalDBm.Value = max(u.SignalDBm.Value+u.offset(), noiseDBm+u.MinSNRDB.Value)
		reading := report
		classifier.Classify(&reading)
		if (step-arrived[step%n])/n%2 == 1 {
			air.Read(u.ID, at, reading.W, reading.F, nil, nil)
			continue
		}
		answer, drop := local.DecideWithDrop(core.Position{}, report)
		air.Read(u.ID, at, reading.W, reading.F, &answer, drop)
		reports++
		if answer.Kind == codec.Updated && answer.Bin != answer.FromBin {
			moves++
		}
	}
	return outcome{air.Shares(), float64(moves) / float64(reports)}
}

func (o outcome) String() string {
	return fmt.Sprintf("%.2f%%, %.2f%%, %.3f", 100*o.UnderSNR, 100*o.NoChannel, o.moves)
}

func snr(*lab) {
	var contenders []config.Rules
	for _, drops := range []bool{false, true} {
		for _, policy := range []fit.Policy{fit.LeastWaste, fit.Spread} {
			rules := withGain("0.05", 16)
			rules.Policy, rules.DropLouder = policy, drops
			contenders = append(contenders, rules)
		}
	}
	lines := func(name string, m mix, how motion) {
		for _, n := range []int{30, 60, 80, 100} {
			columns := []string{name, strconv.Itoa(n)}
			for _, rules := range contenders {
				columns = append(columns, onAir(m, how, n, rules).String())
			}
			row(columns...)
		}
	}
	header("time under the SNR, time with no channel, moves a report", "users",
		"least waste", "spread", "least waste, drop-louder", "spread, drop-louder")
	lines("walking", loadgensUsers(), wandering("", 0.5, 0.985))
	lines("driving", loadgensUsers(), jumping(1.8))
	if *drives != "" {
		lines("recorded signals", normalUsers(0, 0, -18, -14, -14, -9, -5), recorded(*drives, 1, false))
		lines("recorded signals, all needing -14 dB", normalUsers(0, 0, -14), recorded(*drives, 1, false))
		lines("recorded changes, on loadgen's users", loadgensUsers(), recorded(*drives, 1, true))
	}
}
