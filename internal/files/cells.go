package files

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/files/disksort"
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/files/playback"
)

// Survey says how to size a log's cells.
type Survey struct {
	Rules    config.Rules // by cell, with no budget
	Budgets  []int
	Blocking float64 // the share that the least budget keeps to
	Plot     bool
}

// Cells is the result of a survey, with the busiest cell first.
type Cells struct {
	Blocking float64 `json:"blocking"`
	Cells    []*Cell `json:"cells"`
	// OnAir is what the users of all cells get, with no budget and then with each. It needs a log with times and updates.
	OnAir []OnAir `json:"on_air,omitempty"`

	survey      Survey
	byName      map[string]*Cell
	hasClock    bool
	first, last int64 // the times of the log's ends
	describe    func(at int64) string
}

// Cell is what one cell needs. Its times are empty if the log has none.
type Cell struct {
	Name         string    `json:"cell"`
	Users        int       `json:"users"` // different ids
	Stays        int       `json:"stays"` // arrivals, with the handovers in
	PeakUsers    int       `json:"peak_users"`
	PeakBins     int       `json:"peak_bins"`
	PeakAt       string    `json:"peak_at,omitempty"` // the first moment with that many bins
	BusiestHour  string    `json:"busiest_hour,omitempty"`
	Erlangs      float64   `json:"busiest_hour_users,omitzero"` // the mean over as much of that hour as the log covers
	HandoversIn  int       `json:"handovers_in"`
	HandoversOut int       `json:"handovers_out"`
	Moves        int       `json:"moves"`
	Blocked      []Blocked `json:"blocked"`
	LeastBudget  int       `json:"least_max_bins"`
	OnAir        []OnAir   `json:"on_air,omitempty"`

	number int
	peakAt int64
	load   hours
	plot   []sample
}

// Blocked is the share of a cell's stays that a budget would have blocked at some point.
type Blocked struct {
	MaxBins int     `json:"max_bins"`
	Share   float64 `json:"share"`
}

const hour = int64(time.Hour)

// hours finds the clock hour in which a cell's users spent the most time.
type hours struct {
	users       int
	at          int64
	spent, most float64 // in the hour of at so far, and in the busiest
	busiest     int64
}

func (h *hours) advance(to int64) {
	for h.at < to {
		start := h.at / hour * hour
		end := min(start+hour, to)
		h.spent += float64(h.users) * float64(end-h.at)
		if h.spent > h.most {
			h.most, h.busiest = h.spent, start
		}
		wasWhole := end-h.at == hour
		h.at = end
		if end == start+hour {
			h.spent = 0
		}
		if wasWhole { // the further whole hours are just the same
			h.at = max(end, to/hour*hour)
		}
	}
}

// SizeCells plays all the files as one log with no budget. It then tries budgets on what each cell was asked.
func SizeCells(ctx context.Context, input Input, survey Survey) (c *Cells, err error) {
	requests := &spool{}
	var stays disksort.Sorter
	defer func() { err = errors.Join(err, requests.Close(), stays.Close()) }()
	c = &Cells{Blocking: survey.Blocking, survey: survey, byName: map[string]*Cell{}}
	// The flags are enough, so that the columns of the report do not depend on the rows.
	input.Pool, requests.hasUpdates = true, survey.Rules.Mobile || input.Options.Updates
	err = input.each(ctx, func(rows *playback.Rows) error { return c.record(ctx, input, rows, requests, &stays) })
	if err == nil && len(c.Cells) == 0 {
		err = errors.New("there is no item to size a cell by")
	}
	requests.endPart()
	if err = cmp.Or(err, c.countUsers(stays.Read())); err != nil {
		return nil, err
	}
	for _, cell := range c.Cells {
		c.finish(cell)
	}
	slices.SortFunc(c.Cells, func(a, b *Cell) int {
		return cmp.Or(b.PeakBins-a.PeakBins, b.PeakUsers-a.PeakUsers, strings.Compare(a.Name, b.Name))
	})
	if survey.Plot {
		err = c.sample(ctx, requests)
	}
	return c, cmp.Or(err, c.tryBudgets(ctx, requests, input.Reporter))
}

// record spools each request that was granted, and each reading.
func (c *Cells) record(
	ctx context.Context, input Input, rows *playback.Rows, requests *spool, stays *disksort.Sorter,
) error {
	player, err := playback.NewPlayer(c.survey.Rules, input.Options.Updates)
	if err != nil {
		return err
	}
	player.Before = func(r *codec.Record) { r.MaxBins = codec.Optional[int]{} }
	c.hasClock, c.describe, c.first = rows.Origin != itemfile.NoTime, rows.Describe, -1
	requests.hasClock = c.hasClock
	seed := maphash.MakeSeed()
	return input.play(ctx, rows, player, func(_ *playback.Row, s *playback.Step) {
		c.last = s.At
		e, ok := entryOf(s)
		if !ok {
			return
		}
		requests.add(e)
		if e.action == isRead {
			return
		}
		if c.first < 0 {
			c.first = s.At
		}
		cell := c.cell(s.Cell, s.At)
		cell.count(s)
		if e.action == arrives {
			stays.Add(disksort.Key{Major: int64(cell.number), Minor: int64(maphash.String(seed, s.ID))}, nil)
		}
		if e.action < leaves {
			if bins := player.CellBins(s.Cell); bins > cell.PeakBins {
				cell.PeakBins, cell.peakAt = bins, s.At
			}
		}
	})
}

func (c *Cells) cell(name string, at int64) *Cell {
	cell := c.byName[name]
	if cell == nil {
		cell = &Cell{Name: strings.Clone(name), number: len(c.Cells), load: hours{at: at, busiest: at / hour * hour}}
		c.byName[cell.Name], c.Cells = cell, append(c.Cells, cell)
	}
	return cell
}

func (cell *Cell) count(s *playback.Step) {
	cell.load.advance(s.At)
	switch s.Why {
	case playback.HandedIn:
		cell.HandoversIn++
	case playback.HandedOut:
		cell.HandoversOut++
	default:
	}
	switch s.Kind {
	case codec.Assigned:
		cell.load.users++
		cell.Stays, cell.PeakUsers = cell.Stays+1, max(cell.PeakUsers, cell.load.users)
	case codec.Released:
		cell.load.users--
	default:
		if s.Bin != s.FromBin {
			cell.Moves++
		}
	}
}

// countUsers sorts the stays, since a set of all ids would grow with the log.
func (c *Cells) countUsers(stays *disksort.Reader) error {
	for before := (disksort.Key{Major: -1}); ; {
		key, _, err := stays.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if key != before {
			c.Cells[key.Major].Users++
		}
		before = key
	}
}

func (c *Cells) finish(cell *Cell) {
	if !c.hasClock {
		return
	}
	cell.load.advance(c.last)
	start := cell.load.busiest
	cell.PeakAt, cell.BusiestHour, cell.Erlangs = c.describe(cell.peakAt), c.describe(start), float64(cell.PeakUsers)
	if covered := min(start+hour, c.last) - max(start, c.first); covered > 0 {
		cell.Erlangs = math.Round(100*cell.load.most/float64(covered)) / 100
	}
}
