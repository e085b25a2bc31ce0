package main

import (
	"bufio"
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// writeLog has 10,000 devices in 500 cells report once a second each. None changes its cell
// or falls silent, so the packing is the same work with a clock as without.
func writeLog(path string, rows int, newestFirst bool) {
	const devices, cells = 10_000, 500
	file, random := must(os.Create(path)), rand.New(rand.NewPCG(1, 1))
	out := bufio.NewWriter(file)
	fmt.Fprintln(out, "time,id,cell,signal_dbm")
	for i := range rows {
		if newestFirst {
			i = rows - 1 - i
		}
		at, device := time.Unix(1_700_000_000, 0).Add(time.Duration(i)*time.Second/devices).UTC(), i%devices
		fmt.Fprintf(out, "%s,ue-%d,cell-%d,%.1f\n", at.Format("2006-01-02T15:04:05.000Z"), device, device%cells,
			float64(device%23)-108+random.NormFloat64())
	}
	check(out.Flush())
	check(file.Close())
}

func logs(l *lab) {
	const pack, flags = "pack --classify-by cell", " --updates --set min_snr_db=-14"
	sizes, path := []int{1_000_000, 10_000_000}, filepath.Join(l.dir, "log.csv")
	header("rows", "command", "seconds", "peak MiB")
	for _, rows := range sizes {
		for order, commands := range [][]string{{pack, pack + " --ttl 10s", "cells --ttl 10s"}, {pack + " --ttl 10s"}} {
			writeLog(path, rows, order == 1)
			for _, command := range commands {
				var seconds, memory samples
				for range *repeats {
					args, began := strings.Fields(command+flags), time.Now()
					p := must(rig.Start(cmp.Or(l.workers, l.programs).Command(l.ctx, "packworker", append(args, path)...)))
					ended := p.Wait()
					usage, ok := ended.SysUsage().(*syscall.Rusage)
					if !ended.Success() || !ok {
						panic(p.Stderr.String())
					}
					seconds, memory = append(seconds, time.Since(began).Seconds()), append(memory, float64(usage.Maxrss)/1024)
				}
				row(commas(rows), command+[]string{"", ", newest first"}[order], seconds.spread(1), memory.spread(0))
			}
		}
	}
}
