package main

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/fragpack/fragpack/internal/broker/owner"
)

// WriteText writes the bins for a terminal.
func (f *searchResult) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, b := range f.Bins {
		if f.id != "" {
			fmt.Fprintf(w, "%q is in ", f.id)
		}
		fmt.Fprintf(w, "bin %d of class %s, cell %q: load %.6g of %.6g, items %d\n  ID\tW\tF",
			b.Bin.Bin, b.Class, b.Cell, b.Load, b.Limit, b.Count)
		if len(b.Items) > 0 && b.Items[0].ExpiresMs != 0 {
			fmt.Fprint(w, "\tEXPIRES")
		}
		fmt.Fprintln(w)
		for _, it := range b.Items {
			fmt.Fprintf(w, "  %q\t%.6g\t%.6g", it.ID, it.W, it.F)
			if it.ExpiresMs != 0 {
				fmt.Fprint(w, "\t", time.UnixMilli(it.ExpiresMs).Format(time.RFC3339))
			}
			fmt.Fprintln(w)
		}
		if b.Count > len(b.Items) {
			fmt.Fprintf(w, "  and %d more\n", b.Count-len(b.Items))
		}
	}
	if f.More && f.id != "" {
		fmt.Fprintf(w, "Only %d of the cells that hold it are listed; look in the others with --cell.\n", owner.MaxCells)
	} else if f.More {
		fmt.Fprintf(w, "Only the first %d bins of a class are listed; see the others with --bin.\n", owner.MaxBins)
	}
	return w.Flush()
}
