package chart

import (
	"fmt"
	"math"
	"slices"
)

// Panel is some series of whole numbers over one stretch of time.
type Panel struct {
	Name   string
	Series []Series
}

// Panels is a column of charts that share their axes, and the names of their series.
type Panels struct {
	Title  string
	Marks  []string // on the time axis, evenly from its start to its end
	Panels []Panel
}

// SVG returns the image.
func (c Panels) SVG() []byte {
	const plotHeight, pitch, plotRight, ticks = 110, 165, width - left, 4
	b := newCanvas(top+pitch*len(c.Panels)+10, c.Title)
	step := 1.0
	for _, panel := range c.Panels {
		for _, s := range panel.Series {
			step = max(step, math.Ceil(slices.Max(s.Values)/ticks))
		}
	}
	for n, s := range c.Panels[0].Series {
		x := float64(plotRight - 270 + 140*n)
		fmt.Fprintf(b, "<path d=\"M%.0f 23h30\" %s/>\n", x, stroke(n))
		b.text(x+37, 27, "", s.Name)
	}
	for place, panel := range c.Panels {
		floor := float64(top + pitch*place + 25 + plotHeight)
		y := func(v float64) float64 { return floor - plotHeight*v/(step*ticks) }
		b.text(left, floor-plotHeight-9, `font-weight="bold"`, panel.Name)
		for i := range ticks + 1 {
			b.gridLine(y(step*float64(i)), plotRight, step*float64(i))
		}
		for i, mark := range c.Marks {
			x := left + (plotRight-left)*float64(i)/float64(len(c.Marks)-1)
			fmt.Fprintf(b, "<path d=\"M%.1f %.0fv5\" stroke=\"#888\"/>\n", x, floor)
			b.text(x, floor+18, `font-size="11" text-anchor="middle"`, mark)
		}
		for n, s := range panel.Series {
			fmt.Fprintf(b, `<path %s d="M%d %.1f`, stroke(n), left, y(s.Values[0]))
			for i, v := range s.Values {
				if i+1 == len(s.Values) || s.Values[i+1] != v {
					fmt.Fprintf(b, "V%.1fH%.1f", y(v), left+(plotRight-left)*float64(i+1)/float64(len(s.Values)))
				}
			}
			fmt.Fprintln(b, `"/>`)
		}
	}
	return b.end()
}
