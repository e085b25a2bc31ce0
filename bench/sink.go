package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/fragpack/fragpack/internal/inspect/lag"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// sinkLab is a worker, and a PostgreSQL server with its default settings.
type sinkLab struct {
	*lab
	worker *rig.Process
	url    string
	db     *pgx.Conn
}

func (l *lab) withDatabase(rules string) sinkLab {
	s := sinkLab{lab: l, worker: l.alone(strings.Fields(rules)...)}
	server := must(rig.StartPostgres(l.ctx, "bench"))
	l.cleanups = append(l.cleanups, server.Close)
	s.url = "postgres://postgres:bench@" + server.Address + "/postgres?sslmode=disable"
	s.db = must(pgx.Connect(l.ctx, s.url))
	return s
}

func (s sinkLab) startSink() *rig.Process {
	return s.own(must(rig.Start(s.programs.Command(s.ctx,
		"packworker", "sink", "--http=off", "--postgres", s.url, "--nats-url", s.worker.URL))))
}

// stored returns how many events the tables have, which is none before they exist.
func (s sinkLab) stored() (events int) {
	_ = s.db.QueryRow(s.ctx, "SELECT coalesce(sum(seq), 0) FROM pack.positions").Scan(&events)
	return events
}

// copyRate empties the events table, and has the server read the same rows back from a file in its binary format.
func (s sinkLab) copyRate() float64 {
	file := filepath.Join(os.TempDir(), fmt.Sprint("fragpack-bench-", os.Getpid()))
	defer os.Remove(file)
	must(s.db.Exec(s.ctx, fmt.Sprintf("COPY (SELECT * FROM pack.events) TO '%s' (FORMAT binary)", file)))
	must(s.db.Exec(s.ctx, "TRUNCATE pack.events, pack.live, pack.usage"))
	must(s.db.Exec(s.ctx, "CHECKPOINT"))
	began := time.Now()
	copied := must(s.db.Exec(s.ctx, fmt.Sprintf("COPY pack.events FROM '%s' (FORMAT binary)", file)))
	return float64(copied.RowsAffected()) / time.Since(began).Seconds()
}

func sinkSpeed(l *lab) {
	loads := []struct{ name, rules, load string }{
		{"default", "", "--rate 50k/s"},
		{"mobile", "--mobile --max-bins 16", "--rate 50k/s --cells 5000 --drift 3 --cell-time 30s"},
	}
	header("load", "events", "drained a second", "COPY a second", "share", "peak MiB", "written a second, beside the load",
		"seconds behind at its end")
	for _, c := range loads {
		var events, drained, copied, share, memory, beside, behind samples
		for range *repeats {
			s := l.withDatabase(c.rules)
			total := int(l.load(s.worker.URL, c.load+" --duration 15s").Answered)
			began, sink := time.Now(), s.startSink()
			for s.stored() < total {
				l.sleep(50 * time.Millisecond)
			}
			rate := float64(total) / time.Since(began).Seconds()
			memory = append(memory, memoryMiB(sink, "VmHWM"))
			sink.Stop(os.Kill)
			plain := s.copyRate()
			events, drained = append(events, float64(total)), append(drained, rate)
			copied, share = append(copied, plain), append(share, rate/plain)

			s = l.withDatabase(c.rules)
			s.startSink()
			began = time.Now()
			l.load(s.worker.URL, c.load+" --duration 15s")
			beside = append(beside, float64(s.stored())/time.Since(began).Seconds())
			behind = append(behind, must(lag.Read(l.ctx, l.connect(s.worker.URL)))[0].Seconds)
		}
		row(c.name, thousands(events.median()), drained.rate(), copied.rate(), share.spread(2), memory.spread(0),
			beside.rate(), behind.spread(1))
	}
}
