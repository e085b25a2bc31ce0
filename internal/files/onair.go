package files

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/files/airtime"
)

// OnAir is what users get under one budget, judged by all their readings.
type OnAir struct {
	MaxBins int `json:"max_bins"` // 0 is no limit
	airtime.Shares
	Moves int `json:"moves"`
	Drops int `json:"drops"`
}

// trial follows some users while their entries are decided again.
type trial struct {
	air          airtime.Cell
	moves, drops int
}

// repeat has an entry decided with a budget, and returns the answer. A mere reading gets the zero Event.
func (t *trial) repeat(local *engine.Local, mobile bool, e *entry, maxBins int, judge bool) (answer codec.Event) {
	if e.action == isRead {
		if judge {
			t.air.Read(e.id, e.at, e.w, e.trueF, nil, nil)
		}
		return answer
	}
	r := e.request(mobile)
	r.MaxBins = codec.Some(maxBins)
	answer, drop := local.DecideWithDrop(core.Position{}, r)
	if drop != nil {
		t.drops++
	} else if answer.Kind == codec.Updated && answer.Bin != answer.FromBin {
		t.moves++
	}
	if judge && r.Op == codec.Release {
		t.air.Leave(e.id, e.at, e.action == expires)
	} else if judge {
		t.air.Read(e.id, e.at, e.w, e.trueF, &answer, drop)
	}
	return answer
}

// trials has one trial for each cell.
type trials map[string]*trial

func (all trials) of(cell string) *trial {
	t := all[cell]
	if t == nil {
		t = &trial{}
		all[strings.Clone(cell)] = t
	}
	return t
}

func onAir(maxBins int, trials ...*trial) OnAir {
	sum, times := OnAir{MaxBins: maxBins}, airtime.Times{}
	for _, t := range trials {
		times, sum.Moves, sum.Drops = times.Plus(t.air.Times), sum.Moves+t.moves, sum.Drops+t.drops
	}
	sum.Shares = times.Shares()
	return sum
}

// inOrder lists the trials by cell, so that their sums round alike in every run.
func (all trials) inOrder() (list []*trial) {
	for _, cell := range slices.Sorted(maps.Keys(all)) {
		list = append(list, all[cell])
	}
	return list
}

const onAirHeader = "MAX BINS\tUNDER SNR\tNO CHANNEL\tMOVES\tDROPS"

const aboutOnAir = "UNDER SNR and NO CHANNEL are shares of the users' time, by all the readings in the log."

// columns returns those of onAirHeader.
func (o OnAir) columns() string {
	budget := "no limit"
	if o.MaxBins > 0 {
		budget = strconv.Itoa(o.MaxBins)
	}
	return fmt.Sprintf("%s\t%.2f%%\t%.2f%%\t%d\t%d", budget, 100*o.UnderSNR, 100*o.NoChannel, o.Moves, o.Drops)
}
