package main

import (
	"fmt"
	"strings"
	"syscall"
)

// verifyCost compares the audit with the worker whose log it reads. The bus has a process of its own.
func verifyCost(l *lab) {
	const fill, mobileRules = "--rate max --hold 0 ", cellRules + " --mobile"
	header("traffic", "events", "worker's CPU s", "verify's", "worker's peak MiB", "verify's")
	for _, c := range [][3]string{
		{"3 million items, by fragility", "", fill + "--count 3000000"},
		{"the same in one class, on a trimmed log", "--r inf --retention 64MiB --trim-delay 1s", fill + "--count 3000000"},
		{"full cells of 500 bins", "--classify-by cell --max-bins 500", fill + "--cells 20 --count 1000000"},
		{"a full cell of 20,000 bins", "--classify-by cell --max-bins 20000", fill + "--count 1000000"},
		{"users who move", mobileRules, cellUsers + " --cell-time 30s --duration 15s"},
	} {
		url := l.cluster(1).URL
		w := l.worker(append(strings.Fields(c[1]), "--nats-url", url)...)
		events := l.load(url, c[2]).Answered
		cpu, memory := cpuTime(w), memoryMiB(w, "VmHWM")
		verify := l.programs.Command(l.ctx, "packworker", "verify", "--nats-url", url)
		check(verify.Run())
		usage, _ := verify.ProcessState.SysUsage().(*syscall.Rusage)
		row(c[0], commas(events), fmt.Sprintf("%.1f", cpu.Seconds()),
			fmt.Sprintf("%.1f", (verify.ProcessState.UserTime()+verify.ProcessState.SystemTime()).Seconds()),
			fmt.Sprintf("%.0f", memory), fmt.Sprint(usage.Maxrss>>10))
	}
}
