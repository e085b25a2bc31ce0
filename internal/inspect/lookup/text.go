package lookup

import (
	"fmt"
	"io"
	"text/tabwriter"
)

// WriteText writes the bins for a terminal.
func (f *Found) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, b := range f.Bins {
		if f.id != "" {
			fmt.Fprintf(w, "%q is in ", f.id)
		}
		fmt.Fprintf(w, "bin %d of class %s, cell %q: load %.6g of %.6g, items %d\n  ID\tW\tF\n", b.Bin.Bin, b.Class, b.Cell, b.Load, b.Limit, b.Count)
		for _, it := range b.Items {
			fmt.Fprintf(w, "  %q\t%.6g\t%.6g\n", it.ID, it.W, it.F)
		}
		if b.Count > len(b.Items) {
			fmt.Fprintf(w, "  and %d more\n", b.Count-len(b.Items))
		}
	}
	return w.Flush()
}
