package main

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strconv"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/loadgen/workload"
)

const noiseDBm = -113

// mix makes an endless source of items from a seed.
type mix struct {
	name  string
	items func(seed uint64) func() codec.Request
}

// normalUsers draws signals from a normal distribution in dB, and SNRs from a list.
func normalUsers(mean, deviation float64, snrs ...float64) mix {
	return mix{fmt.Sprintf("%g ± %g dBm, SNR %v dB", mean, deviation, snrs), func(seed uint64) func() codec.Request {
		random := rand.New(rand.NewPCG(seed, 3))
		return func() codec.Request {
			for {
				if signal, snr := mean+deviation*random.NormFloat64(), snrs[random.IntN(len(snrs))]; signal-noiseDBm >= snr {
					return codec.Request{SignalDBm: codec.Some(signal), MinSNRDB: codec.Some(snr)}
				}
			}
		}
	}}
}

func pooledInstances(dir string) mix {
	var pool []codec.Request
	for _, path := range must(filepath.Glob(filepath.Join(dir, "*.BPPFI"))) {
		rows := must(itemfile.Open(path, nil, itemfile.Options{}))
		for row, err := rows.Next(); err == nil; row, err = rows.Next() {
			pool = append(pool, row.Request)
		}
		check(rows.Close())
	}
	return mix{fmt.Sprintf("drawn from the %d items of the public instances",
		len(pool)), func(seed uint64) func() codec.Request {
		random := rand.New(rand.NewPCG(seed, 3))
		return func() codec.Request { return pool[random.IntN(len(pool))] }
	}}
}

func loadgensUsers() mix {
	return mix{"loadgen's users", func(seed uint64) func() codec.Request {
		users := workload.Users("", workload.Radio{Seed: seed, NoiseDBm: noiseDBm})
		return func() codec.Request {
			r, _, err := users.Next()
			return must(r, err)
		}
	}}
}

// churn sends n arrivals to one cell, and then some turnovers, in each of which n
// random items leave and n new ones come.
func (m mix) churn(local *engine.Local, seed uint64, n, turnovers int, observe func(*codec.Event)) {
	next, random, live := m.items(seed), rand.New(rand.NewPCG(seed, 4)), make([]codec.Request, n)
	for i := range n * (1 + turnovers) {
		slot := &live[i%n]
		if i >= n {
			slot = &live[random.IntN(n)]
			slot.Op = codec.Release
			observe(new(decide(local, *slot)))
		}
		*slot = next()
		slot.ID, slot.Cell = strconv.Itoa(i), ""
		observe(new(decide(local, *slot)))
	}
}

func decide(local *engine.Local, r codec.Request) codec.Event {
	return local.Decide(core.Position{}, codec.Record{Request: r})
}
