package main

import (
	"strings"

	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// roles measures what the shipped permissions cost. Single records make the most deliveries, and the server
// keeps a reply subject for two minutes under allow_responses, so each run is long.
func roles(l *lab) {
	const password, load = "bench", "--rate 10k/s --hold 0 --batch 1 --duration 90s "
	as := func(role string) string {
		return "--user " + role + " --password " + password + " --inbox-prefix _INBOX_" + role
	}
	shipped := must(rig.Roles("deploy/nats/permissions.conf", password))
	tracking := strings.Replace(shipped, "WORKER = {", "WORKER = { allow_responses: true", 1)
	var contenders []contender
	p50s := map[string]samples{}
	for _, c := range [][2]string{
		{"no permissions", ""}, {"`permissions.conf`", shipped},
		{"the same, with `allow_responses` for the worker", tracking},
	} {
		name, conf := c[0], c[1]
		contenders = append(contenders, contender{name, func() float64 {
			l.clear()
			url := l.clusterWith(1, conf).URL
			l.worker(append(strings.Fields(as("worker")), "--nats-url", url)...)
			latency := l.load(url, load+as("loadgen")).Latency
			p50s[name] = append(p50s[name], latency.P50)
			return latency.P99
		}})
	}
	p99s := race(contenders)
	header("", "p50 ms", "p99 ms")
	for i, c := range contenders {
		row(c.name, p50s[c.name].spread(1), p99s[i].spread(1))
	}
}
