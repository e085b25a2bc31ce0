package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// recovery times a killed worker's successor, from its start to its first answer.
func recovery(l *lab) {
	url := l.cluster(1).URL
	start := func() *rig.Process { return l.worker("--nats-url", url, "--node=only", "--r=inf") }
	w, b := start(), l.connect(url)
	s := must(store.Open(l.ctx, b))
	l.load(url, flatOut+"--count 1000000")
	header("live items in the class", "events in its history", "of them after the snapshot", "seconds")
	for range 6 {
		l.load(url, "--rate max --hold 1ms --count 400000")
		w.Stop(os.Kill)
		last, snapshots := must(s.Assignments.LastCommit(l.ctx, 0)), must(s.Snapshots(l.ctx, 0))
		c, began := must(client.New(b.Conn, b.Namespace)), time.Now()
		w = start()
		must(c.Assign(l.ctx, codec.Request{ID: "probe", W: 1, F: 1}))
		row(thousands(float64(last.Items)), thousands(float64(last.Seq)), thousands(float64(last.Seq-snapshots[0].Seq)),
			fmt.Sprintf("%.2f", time.Since(began).Seconds()))
		c.Close()
	}
}

func soak(l *lab) {
	const readings = 15
	w := l.alone(strings.Fields(cellRules + " --mobile --retention 256MiB")...)
	finish := l.startLoad(w.URL, fmt.Sprint(cellUsers, " --rate 30k/s --cell-time 30s --duration ", *soakTime))
	header("minute", "memory, MiB", "disk, MiB")
	for i := 1; i <= readings; i++ {
		// The most of ten looks, since both rise and fall from second to second.
		var memory, disk float64
		for range 10 {
			l.sleep(*soakTime / readings / 10)
			memory, disk = max(memory, residentMiB(w)), max(disk, diskMiB(l.data()))
		}
		row(fmt.Sprintf("%.3g", soakTime.Minutes()*float64(i)/readings),
			fmt.Sprintf("%.0f", memory), fmt.Sprintf("%.0f", disk))
	}
	fmt.Println()
	check(finish().WriteText(os.Stdout))
	fmt.Printf("verify    %s", must(l.programs.Command(l.ctx, "packworker", "verify", "--nats-url", w.URL).Output()))
}

func diskMiB(dir string) (total float64) {
	// Files come and go during the walk, and one that has gone takes no space.
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			total += float64(info.Size()) / (1 << 20)
		}
		return nil
	})
	return total
}
