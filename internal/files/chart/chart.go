// Package chart draws small line charts as SVG.
package chart

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
)

// Series is one line, with a value for each step.
type Series struct {
	Name   string
	Values []float64
}

// Lines is a chart of values over evenly spaced, named steps.
type Lines struct {
	Title, XLabel, YLabel string
	Steps                 []string
	Series                []Series
	Floor                 float64 // of the vertical axis
	Ceiling               float64 // if not 0, the axis ends about here and higher lines leave the chart
}

// The image, and the plot within it.
const (
	width, height = 780, 420
	left, right   = 70, 580
	top, bottom   = 50, 360
)

// The colours stay apart under colour blindness, and the dashes where lines overlap.
var (
	colours = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#222222"}
	dashes  = []string{"none", "8 4", "2 4", "10 3 2 3", "none"}
)

func stroke(series int) string {
	return fmt.Sprintf(`fill="none" stroke=%q stroke-width="2" stroke-dasharray=%q`,
		colours[series%len(colours)], dashes[series%len(dashes)])
}

// canvas is an image that is being written.
type canvas struct{ bytes.Buffer }

func newCanvas(height int, title string) *canvas {
	b := &canvas{}
	fmt.Fprintf(b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
`, width, height)
	b.text(left, 28, `font-size="16" font-weight="bold"`, title)
	return b
}

func (b *canvas) text(x, y float64, attributes, words string) {
	fmt.Fprintf(b, "<text x=\"%.1f\" y=\"%.1f\" %s>%s</text>\n", x, y, attributes, html.EscapeString(words))
}

func (b *canvas) gridLine(y float64, end int, value float64) {
	fmt.Fprintf(b, "<path d=\"M%d %.1fH%d\" stroke=\"#ddd\"/>\n", left, y, end)
	b.text(left-8, y+4, `text-anchor="end"`, fmt.Sprintf("%.6g", value))
}

func (b *canvas) end() []byte { return append(b.Bytes(), "</svg>\n"...) }

// SVG returns the image.
func (c Lines) SVG() []byte {
	step, ticks := c.axis()
	x := func(i int) float64 { return left + (right-left)*(float64(i)+0.5)/float64(len(c.Steps)) }
	y := func(v float64) float64 { return bottom - (bottom-top)*(v-c.Floor)/(step*float64(ticks)) }
	b := newCanvas(height, c.Title)
	fmt.Fprintf(b, "<clipPath id=\"plot\"><rect y=\"%d\" width=\"%d\" height=\"%d\"/></clipPath>\n", top-5, width, height)
	text := b.text
	text((left+right)/2, bottom+46, `text-anchor="middle"`, c.XLabel)
	text(-(top+bottom)/2, 20, `text-anchor="middle" transform="rotate(-90)"`, c.YLabel)
	for i := range ticks + 1 {
		v := c.Floor + step*float64(i)
		b.gridLine(y(v), right, v)
	}
	for i, name := range c.Steps {
		text(x(i), bottom+20, `text-anchor="middle"`, name)
	}
	for n, s := range c.Series {
		colour, stroke := colours[n%len(colours)], stroke(n)
		points := ""
		fmt.Fprintln(b, `<g clip-path="url(#plot)">`)
		for i, v := range s.Values {
			points += fmt.Sprintf("%.1f,%.1f ", x(i), y(v))
			fmt.Fprintf(b, "<circle cx=\"%.1f\" cy=\"%.1f\" r=\"3.5\" fill=%q/>\n", x(i), y(v), colour)
		}
		fmt.Fprintf(b, "<polyline points=%q %s/>\n</g>\n", points, stroke)
		row := float64(top + 10 + 38*n)
		fmt.Fprintf(b, "<path d=\"M%d %.0fh30\" %s/>\n", right+15, row, stroke)
		text(right+52, row+4, "", s.Name)
		if y(slices.Max(s.Values)) < top-5 {
			text(right+52, row+19, `font-size="11" fill="#666"`, fmt.Sprintf("off the chart, up to %.3g", slices.Max(s.Values)))
		}
	}
	return b.end()
}

// axis returns a round step, and how many of them cover the values.
func (c Lines) axis() (step float64, ticks int) {
	const mostTicks = 8
	span := 0.01
	for _, s := range c.Series {
		for _, v := range s.Values {
			if c.Ceiling == 0 || v <= c.Ceiling {
				span = max(span, v-c.Floor)
			}
		}
	}
	unit := math.Pow(10, math.Floor(math.Log10(span/mostTicks)))
	for _, multiple := range []float64{1, 2, 5, 10} {
		step = unit * multiple
		if span/step <= mostTicks {
			break
		}
	}
	return step, int(math.Ceil(span / step))
}
