package itemfile

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/fragpack/fragpack/internal/spelling"
)

// maxWatchedCells bounds the memory of these warnings. Further cells are packed, but not compared.
const maxWatchedCells = 100_000

// unknownCells are what phones and modems write for "not known", in lower case. The numbers fill 16 to 64 bits.
var unknownCells = strings.Fields("- -- --- ? -1 n/a #n/a na nan null none unknown unavailable " +
	"65535 268435455 2147483647 4294967295 68719476735 9223372036854775807 ffff fffffff 7fffffff ffffffff")

var (
	cellLike    = regexp.MustCompile(`(cell(id|identity|no|number|name)?|eci|nci|cgi|^[a-z]?cid)(hex|dec|long|raw)?$`)
	notOwnCells = regexp.MustCompile(`neigh|^n\d*cell|^nb|^num|^next|^prev|^target|^second`)
)

// looksLikeACell is for the name of a column that is not used.
func looksLikeACell(name string) bool {
	folded := spelling.Fold(name)
	return cellLike.MatchString(folded) && !notOwnCells.MatchString(folded)
}

// otherCell is the value of a column that is not used, but looks like a cell.
type otherCell struct{ name, value string }

// cellWarnings gathers what shows that a file's cells are not as they are read.
type cellWarnings struct {
	seen    map[string]*seenCell
	byForm  map[string]string // the first spelling
	unknown lineList
	near    []string
	finer   []string // the unused columns that tell cells apart
}

type seenCell struct {
	isUnknown  bool
	otherCells []otherCell // as they were first seen
}

func (d *cellWarnings) note(cell string, line int, otherCells []otherCell) {
	if cell == "" && otherCells == nil {
		return
	}
	c := d.seen[cell]
	if c == nil {
		c = d.meet(cell)
	}
	if c.isUnknown {
		d.unknown.add(line)
		return
	}
	for _, r := range otherCells {
		switch i := slices.IndexFunc(c.otherCells, func(first otherCell) bool { return first.name == r.name }); {
		case slices.Contains(unknownCells, strings.ToLower(r.value)):
		case i < 0:
			c.otherCells = append(c.otherCells, otherCell{r.name, strings.Clone(r.value)})
		case c.otherCells[i] != r && !slices.Contains(d.finer, r.name):
			d.finer = append(d.finer, r.name)
		}
	}
}

func (d *cellWarnings) meet(cell string) *seenCell {
	if d.seen == nil {
		d.seen, d.byForm = map[string]*seenCell{}, map[string]string{}
	}
	cell = strings.Clone(cell)
	form := strings.ToLower(norm.NFKC.String(strings.TrimSpace(cell)))
	c := &seenCell{isUnknown: slices.Contains(unknownCells, strings.TrimPrefix(form, "0x"))}
	if len(d.seen) == maxWatchedCells {
		return c
	}
	d.seen[cell] = c
	form = strings.Trim(form, ` .,;:'"`)
	if first, isNear := d.byForm[form]; isNear {
		d.near = append(d.near, fmt.Sprintf("%+.80q and %+.80q", first, cell))
	} else {
		d.byForm[form] = cell
	}
	return c
}

func (d *cellWarnings) notices() (lines []string) {
	if d.unknown.count > 0 {
		lines = append(lines, d.unknown.String()+
			`: a cell such as -, N/A, 65535 or 2147483647 was taken as it stands, though phones write those for "not known"`)
	}
	if d.near != nil {
		lines = append(lines, "these cells differ only in case, outer spaces or punctuation, or Unicode form, "+
			"and count as different: "+list(d.near))
	}
	for _, name := range d.finer {
		lines = append(lines, fmt.Sprintf("%.80q is not used, but also looks like a cell, and tells more of them apart; "+
			"to use it, give %s", name, columnFlag(spelling.Cell, name)))
	}
	return lines
}
