package offline

import (
	"context"
	"errors"
	"io"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/tools/itemfile"
)

// summary is one file's result. Bins and the bound are those at its end.
type summary struct {
	File       string `json:"file"`
	Items      int    `json:"items"` // assigned
	Released   int    `json:"released"`
	Rejected   int    `json:"rejected"`
	Bins       int    `json:"bins"`
	PeakBins   int    `json:"peak_bins"`
	LowerBound int    `json:"lower_bound"`
	Updated    int    `json:"updated"`
	Moved      int    `json:"moved"`           // among the updated
	Blocked    int    `json:"blocked"`         // among the rejected
	Error      string `json:"error,omitempty"` // why the file was not read to its end
}

func (s *summary) count(e *codec.Event) {
	switch e.Kind {
	case codec.Assigned:
		s.Items++
	case codec.Updated:
		s.Updated++
		if e.Bin != e.FromBin {
			s.Moved++
		}
	case codec.Released:
		s.Released++
	case codec.Rejected:
		s.Rejected++
		if e.Reason == codec.Blocked {
			s.Blocked++
		}
	default:
	}
}

func (s *summary) add(other summary) {
	s.Items, s.Released, s.Rejected = s.Items+other.Items, s.Released+other.Released, s.Rejected+other.Rejected
	s.Updated, s.Moved, s.Blocked = s.Updated+other.Updated, s.Moved+other.Moved, s.Blocked+other.Blocked
	s.Bins, s.PeakBins, s.LowerBound = s.Bins+other.Bins, s.PeakBins+other.PeakBins, s.LowerBound+other.LowerBound
}

// Pack packs each file by itself, and writes text, json or csv.
func Pack(ctx context.Context, files Files, rules config.Rules, format string, out io.Writer) error {
	local, err := engine.NewLocal(rules)
	if err != nil {
		return err
	}
	p := newPrinter(format, rules.ClassifyBy == config.ByCell, out)
	err = files.each(func(rows *itemfile.Reader) error {
		local.Reset()
		s, live := summary{File: rows.Name}, bound.New(bound.Exact)
		if rules.ClassifyBy == config.ByCell {
			live = bound.NewWithUpdates()
		}
		decide := func(row *itemfile.Row) codec.Event {
			if rows.Updates && !row.Unnamed {
				local.MarkUpdate(&row.Request)
			}
			return local.Decide(core.Position{Arrival: uint64(row.Line)}, row.Record)
		}
		err := files.read(ctx, rows, decide, func(e *codec.Event) {
			s.count(e)
			live.Apply(e)
			s.PeakBins = max(s.PeakBins, local.Bins())
			p.event(rows.Name, e)
		})
		s.Bins, s.LowerBound = local.Bins(), live.Bins()
		if err != nil {
			s.Error = err.Error()
		}
		p.summary(s)
		return err
	})
	return errors.Join(err, p.close())
}

func ratio(bins, lowerBound int) float64 { return float64(max(bins, 1)) / float64(max(lowerBound, 1)) }
