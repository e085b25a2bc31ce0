package files

import (
	"context"
	"errors"
	"io"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/files/playback"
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
	Moved      int    `json:"moved"`            // among the updated
	Blocked    int    `json:"blocked"`          // among the rejected
	Expired    int    `json:"expired,omitzero"` // among the released, as are the next two
	Handovers  int    `json:"handovers,omitzero"`
	Dropped    int    `json:"dropped,omitzero"`
	Error      string `json:"error,omitempty"` // why the file was not read to its end
}

func (s *summary) count(e *playback.Step) {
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
		switch {
		case e.Cause == codec.Expired:
			s.Expired++
		case e.Cause == codec.Dropped:
			s.Dropped++
		case e.Why == playback.HandedOut:
			s.Handovers++
		}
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
	s.Expired, s.Handovers, s.Dropped = s.Expired+other.Expired, s.Handovers+other.Handovers, s.Dropped+other.Dropped
	s.Bins, s.PeakBins, s.LowerBound = s.Bins+other.Bins, s.PeakBins+other.PeakBins, s.LowerBound+other.LowerBound
}

// Pack packs each log by itself, and writes text, json or csv.
func Pack(ctx context.Context, input Input, rules config.Rules, format string, out io.Writer) error {
	p := newPrinter(format, rules, out)
	err := input.each(ctx, func(rows *playback.Rows) error {
		player, err := playback.NewPlayer(rules, input.Options.Updates)
		if err != nil {
			return err
		}
		s, live := summary{File: rows.Name}, bound.New(bound.Exact)
		if rules.ClassifyBy == config.ByCell {
			live = bound.NewWithUpdates()
		}
		err = input.play(ctx, rows, player, func(row *playback.Row, step *playback.Step) {
			s.count(step)
			live.Apply(&step.Event)
			if step.Why != playback.Expiry { // in the midst of those, the count is not up to date
				s.PeakBins = max(s.PeakBins, player.Bins())
			}
			p.event(row.File, &step.Event)
		})
		s.Bins, s.LowerBound = player.Bins(), live.Bins()
		if err != nil {
			s.Error = err.Error()
		}
		p.summary(s)
		return err
	})
	return errors.Join(err, p.close())
}

func ratio(bins, lowerBound int) float64 { return float64(max(bins, 1)) / float64(max(lowerBound, 1)) }
