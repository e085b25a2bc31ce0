package offline

import (
	"bufio"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"strconv"
	"text/tabwriter"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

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
	Error      string `json:"error,omitempty"` // why the file was not read to its end
}

// A printer writes one of pack's formats. Write errors surface in close.
type printer interface {
	event(file string, e *codec.Event)
	summary(summary)
	close() error
}

// Pack packs each file by itself, and writes text, json or csv.
func Pack(ctx context.Context, files Files, rules config.Rules, format string, out io.Writer) error {
	local, err := engine.NewLocal(rules)
	if err != nil {
		return err
	}
	p := newPrinter(format, out)
	err = files.each(func(rows *itemfile.Reader) error {
		local.Reset()
		s, live := summary{File: rows.Name}, bound.New(bound.Exact)
		decide := func(row *itemfile.Row) codec.Event {
			return local.Decide(core.Position{Arrival: uint64(row.Line)}, row.Record)
		}
		err := files.read(ctx, rows, decide, func(e *codec.Event) {
			switch e.Kind {
			case codec.Assigned:
				s.Items++
			case codec.Released:
				s.Released++
			case codec.Rejected:
				s.Rejected++
			case codec.Duplicate:
			}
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

func newPrinter(format string, out io.Writer) printer {
	switch format {
	case "json":
		return &jsonPrinter{out: bufio.NewWriter(out)}
	case "csv":
		w := csv.NewWriter(out)
		_ = w.Write([]string{"file", "kind", "id", "cell", "class", "bin", "w", "f", "reason", "detail"})
		return csvPrinter{w}
	default:
		return &textPrinter{out: tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
	}
}

// jsonPrinter streams the events first, since the totals come last.
type jsonPrinter struct {
	out  *bufio.Writer
	open bool
}

func (p *jsonPrinter) event(_ string, e *codec.Event) {
	lead := `{"events":[`
	if p.open {
		lead = ","
	}
	p.open = true
	_, _ = p.out.Write(e.AppendJSON(append(p.out.AvailableBuffer(), lead...)))
}

func (p *jsonPrinter) summary(s summary) {
	if !p.open {
		fmt.Fprint(p.out, `{"events":[`)
	}
	p.open = false
	totals, _ := json.Marshal(s, jsontext.AllowInvalidUTF8(true)) // only strings and integers
	fmt.Fprintf(p.out, "],%s\n", totals[1:])
}

func (p *jsonPrinter) close() error { return p.out.Flush() }

type csvPrinter struct{ out *csv.Writer }

func (p csvPrinter) event(file string, e *codec.Event) {
	safe := itemfile.ForSpreadsheet
	var class, bin, w, f string
	if e.Class.Set {
		class = strconv.Itoa(e.Class.Value)
	}
	if e.Kind != codec.Rejected {
		bin, w, f = strconv.Itoa(e.Bin), strconv.FormatFloat(e.W, 'g', -1, 64), strconv.FormatFloat(e.F, 'g', -1, 64)
	}
	_ = p.out.Write([]string{safe(file), string(e.Kind), safe(e.ID), safe(e.Cell), class, bin, w, f, string(e.Reason), safe(e.Detail)})
}

func (csvPrinter) summary(summary) {}

func (p csvPrinter) close() error {
	p.out.Flush()
	return p.out.Error()
}

type textPrinter struct {
	out   *tabwriter.Writer
	files int
	total summary
}

func (*textPrinter) event(string, *codec.Event) {}

func (p *textPrinter) summary(s summary) {
	p.files++
	if p.files == 1 {
		fmt.Fprintln(p.out, "FILE\tITEMS\tRELEASED\tREJECTED\tPEAK BINS\tBINS\tLOWER BOUND\tRATIO")
	}
	if s.Error != "" {
		s.File += " (incomplete)"
	}
	p.row(s)
	t := p.total
	p.total = summary{"total", t.Items + s.Items, t.Released + s.Released, t.Rejected + s.Rejected, t.Bins + s.Bins, t.PeakBins + s.PeakBins, t.LowerBound + s.LowerBound, ""}
}

func (p *textPrinter) row(s summary) {
	fmt.Fprintf(p.out, "%s\t%d\t%d\t%d\t%d\t%d\t%d\t%.3f\n", s.File, s.Items, s.Released, s.Rejected, s.PeakBins, s.Bins, s.LowerBound, ratio(s.Bins, s.LowerBound))
}

func (p *textPrinter) close() error {
	if p.files > 1 {
		p.row(p.total)
	}
	return p.out.Flush()
}

func ratio(bins, lowerBound int) float64 { return float64(max(bins, 1)) / float64(max(lowerBound, 1)) }
