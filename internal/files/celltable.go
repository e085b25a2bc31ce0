package files

import (
	"encoding/csv"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/fragpack/fragpack/internal/files/itemfile"
)

// table returns a header and a row for each cell, whose shares are written by the given function.
func (c *Cells) table(name func(string) string, share func(float64) string) [][]string {
	header := strings.Fields("cell users stays peak_users peak_bins peak_at busiest_hour busiest_hour_users " +
		"handovers_in handovers_out moves")
	for _, budget := range c.survey.Budgets {
		header = append(header, fmt.Sprint("blocked_at_", budget))
	}
	rows, whole := [][]string{append(header, "least_max_bins")}, strconv.Itoa
	for _, cell := range c.Cells {
		row := []string{
			name(cell.Name), whole(cell.Users), whole(cell.Stays), whole(cell.PeakUsers), whole(cell.PeakBins), cell.PeakAt,
			cell.BusiestHour, "", whole(cell.HandoversIn), whole(cell.HandoversOut), whole(cell.Moves),
		}
		if c.hasClock {
			row[slices.Index(header, "busiest_hour_users")] = fmt.Sprint(cell.Erlangs)
		}
		for _, blocked := range cell.Blocked {
			row = append(row, share(blocked.Share))
		}
		rows = append(rows, append(row, whole(cell.LeastBudget)))
	}
	return rows
}

// WriteCSV writes a row for each cell.
func (c *Cells) WriteCSV(out io.Writer) error {
	share := func(share float64) string { return strconv.FormatFloat(share, 'f', 6, 64) }
	rows := c.table(itemfile.ForSpreadsheet, share)
	for i, all := range c.OnAir {
		at := ""
		if all.MaxBins > 0 {
			at = fmt.Sprint("_at_", all.MaxBins)
		}
		rows[0] = append(rows[0], "under_snr"+at, "no_channel"+at, "drops"+at)
		for j, cell := range c.Cells {
			o := cell.OnAir[i]
			rows[j+1] = append(rows[j+1], share(o.UnderSNR), share(o.NoChannel), strconv.Itoa(o.Drops))
		}
	}
	return csv.NewWriter(out).WriteAll(rows)
}

// WriteText writes the same for a terminal, but what users get only for all cells together.
func (c *Cells) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	rows := c.table(strconv.Quote, func(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) })
	short := strings.NewReplacer("busiest_hour_users", "ITS USERS", "handovers_", "", "least_max_bins", "NEEDS", "_", " ")
	fmt.Fprintln(w, strings.ToUpper(short.Replace(strings.Join(rows[0], "\t"))))
	for _, row := range rows[1:] {
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	fmt.Fprintf(w, "\nIN and OUT are handovers. "+
		"NEEDS is the least --max-bins that blocks at most %.4g%% of the cell's stays.\n", 100*c.Blocking)
	if c.OnAir != nil {
		fmt.Fprintln(w, "\n"+onAirHeader)
		for _, o := range c.OnAir {
			fmt.Fprintln(w, o.columns())
		}
		fmt.Fprintln(w, "\n"+aboutOnAir+" --output csv has them for each cell.")
	}
	return w.Flush()
}
