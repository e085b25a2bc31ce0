package files

import (
	"bufio"
	"encoding/csv"
	"fmt"
	"io"
	"strconv"
	"text/tabwriter"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/files/itemfile"
)

// A printer writes one of pack's formats. Write errors surface in close.
type printer interface {
	event(file string, e *codec.Event)
	summary(summary)
	close() error
}

func newPrinter(format string, rules config.Rules, out io.Writer) printer {
	byCell := rules.ClassifyBy == config.ByCell
	switch format {
	case "json":
		return &jsonPrinter{out: bufio.NewWriter(out)}
	case "csv":
		w := csv.NewWriter(out)
		header := []string{"file", "kind", "id", "cell", "class", "bin", "w", "f", "reason", "detail"}
		if byCell {
			header = append(header, "from_bin", "max_bins")
		}
		_ = w.Write(header)
		return csvPrinter{w, byCell}
	default:
		return &textPrinter{
			byCell: byCell, moving: rules.Mobile || rules.TTL > 0, drops: rules.DropLouder,
			out: tabwriter.NewWriter(out, 0, 0, 2, ' ', 0),
		}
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

type csvPrinter struct {
	out    *csv.Writer
	byCell bool
}

func (p csvPrinter) event(file string, e *codec.Event) {
	safe := itemfile.ForSpreadsheet
	whole := func(n int, present bool) string {
		if !present {
			return ""
		}
		return strconv.Itoa(n)
	}
	size := func(x float64) string {
		if x == 0 {
			return ""
		}
		return strconv.FormatFloat(x, 'g', -1, 64)
	}
	row := []string{
		safe(file), string(e.Kind), safe(e.ID), safe(e.Cell), whole(e.Class.Value, e.Class.Set),
		whole(e.Bin, e.Kind != codec.Rejected || e.HasBin),
		size(e.W), size(e.F), string(e.Reason), safe(e.Detail),
	}
	if p.byCell {
		row = append(row, whole(e.FromBin, e.Kind == codec.Updated), whole(e.MaxBins.Value, e.MaxBins.Set))
	}
	_ = p.out.Write(row)
}

func (csvPrinter) summary(summary) {}

func (p csvPrinter) close() error {
	p.out.Flush()
	return p.out.Error()
}

type textPrinter struct {
	out                   *tabwriter.Writer
	byCell, moving, drops bool
	files                 int
	total                 summary
}

func (*textPrinter) event(string, *codec.Event) {}

func (p *textPrinter) summary(s summary) {
	p.files++
	if p.files == 1 {
		fmt.Fprint(p.out, "FILE\tITEMS\tRELEASED\tREJECTED\tPEAK BINS\tBINS\tLOWER BOUND\tRATIO")
		if p.byCell {
			fmt.Fprint(p.out, "\tUPDATED\tMOVED\tBLOCKED")
		}
		if p.moving {
			fmt.Fprint(p.out, "\tHANDOVERS\tEXPIRED")
		}
		if p.drops {
			fmt.Fprint(p.out, "\tDROPPED")
		}
		fmt.Fprintln(p.out)
	}
	if s.Error != "" {
		s.File += " (incomplete)"
	}
	p.row(s)
	p.total.add(s)
}

func (p *textPrinter) row(s summary) {
	fmt.Fprintf(p.out, "%s\t%d\t%d\t%d\t%d\t%d\t%d\t%.3f",
		s.File, s.Items, s.Released, s.Rejected, s.PeakBins, s.Bins, s.LowerBound, ratio(s.Bins, s.LowerBound))
	if p.byCell {
		fmt.Fprintf(p.out, "\t%d\t%d\t%d", s.Updated, s.Moved, s.Blocked)
	}
	if p.moving {
		fmt.Fprintf(p.out, "\t%d\t%d", s.Handovers, s.Expired)
	}
	if p.drops {
		fmt.Fprintf(p.out, "\t%d", s.Dropped)
	}
	fmt.Fprintln(p.out)
}

func (p *textPrinter) close() error {
	if p.files > 1 {
		p.total.File = "total"
		p.row(p.total)
	}
	return p.out.Flush()
}
