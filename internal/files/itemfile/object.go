package itemfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/spelling"
)

// objectReader turns JSON objects into fields, and remembers which keys it has met.
type objectReader struct {
	mapping *mapping
	decoder jsontext.Decoder
	keys    map[string]*key // by path
	order   []*key          // as they were first met
	given   sourceSet       // by any record
	path    []byte
	// survey has it look inside every value, to list the paths that --column could name.
	survey   bool
	surveyed []string // those paths, from the first records
	hasTime  bool     // in those
}

// key is what one path means.
type key struct {
	path         string
	sources      []*source
	leads        bool // to a path that --column names
	hasWildcard  bool // as the next step of such a path
	isLeaf       bool
	isOtherCell  bool // see [otherCell]
	isPassedOver bool // for its value, whatever its name means
}

// maxKeys bounds the memory for a file whose keys never repeat. Further ones are read, but not listed.
const maxKeys = 4096

func newObjectReader(m *mapping) *objectReader {
	return &objectReader{mapping: m, keys: map[string]*key{}}
}

func (o *objectReader) read(f *fields, object []byte) {
	d := &o.decoder
	d.Reset(bytes.NewBuffer(object), jsontext.AllowDuplicateNames(true))
	if d.PeekKind() != '{' {
		f.fault = "a record must be a JSON object"
		return
	}
	o.path = o.path[:0]
	if err := o.readInside(f); err != nil || len(bytes.TrimSpace(object[d.InputOffset():])) > 0 {
		f.fault = fmt.Sprintf("the JSON is broken after column %d", d.InputOffset())
	} else if err := checkUnits(&f.sources); err != nil {
		f.invalid = cmp.Or(f.invalid, err.Error())
	}
}

// readInside reads the object or array that is next, which is at o.path.
func (o *objectReader) readInside(f *fields) error {
	d, parent := &o.decoder, len(o.path)
	open, err := d.ReadToken()
	isArray := open.Kind() == '['
	for i := 0; err == nil && d.PeekKind() != '}' && d.PeekKind() != ']'; i++ {
		o.path = o.path[:parent]
		if d.StackDepth() > 1 {
			o.path = append(o.path, '.')
		}
		if isArray {
			o.path = strconv.AppendInt(o.path, int64(i), 10)
		} else {
			name, err := d.ReadValue()
			if err != nil {
				return err
			}
			o.path, _ = jsontext.AppendUnquote(o.path, name) // the decoder has checked it
		}
		err = o.readValue(f)
	}
	if err == nil {
		_, err = d.ReadToken()
	}
	return err
}

// readStrongest reads the elements of the array or object that is next, and keeps the one with the
// strongest signal. The cell's name breaks a tie, since their order means nothing.
func (o *objectReader) readStrongest(f *fields) error {
	d, parent := &o.decoder, len(o.path)
	var best *fields
	open, err := d.ReadToken()
	for isObject := open.Kind() == '{'; err == nil && d.PeekKind() != '}' && d.PeekKind() != ']'; {
		if isObject {
			_, _ = d.ReadToken() // an error comes again with the value
		}
		element := *f
		o.path = append(o.path[:parent], ".*"...)
		err = o.readValue(&element)
		if best == nil || cmp.Or(cmp.Compare(element.strength(), best.strength()),
			cmp.Compare(best.values[spelling.Cell], element.values[spelling.Cell])) > 0 {
			best = &element
		}
	}
	if best != nil {
		*f = *best
	}
	if err == nil {
		_, err = d.ReadToken()
	}
	return err
}

// strength returns the signal or the weight in the file's own unit. If that is not known it is NaN,
// which compares as the least.
func (f *fields) strength() float64 {
	n, signal := numbers{mark: '.'}, f.sources[spelling.Signal]
	x, err := n.parse(cmp.Or(f.values[spelling.Signal], f.values[spelling.W]), 0)
	if err != nil || (signal != nil && signal.convert == nil && isImplausible(x)) {
		return math.NaN()
	}
	return x
}

func (o *objectReader) readValue(f *fields) error {
	d, k := &o.decoder, o.key()
	nests := d.PeekKind() == '{' || d.PeekKind() == '['
	if nests && (k.leads || (o.survey && (k.sources == nil || k.sources[0].FileOnly) && d.StackDepth() < codec.MaxDepth)) {
		if k.hasWildcard {
			return o.readStrongest(f)
		}
		return o.readInside(f)
	}
	k.isLeaf = true
	value, err := d.ReadValue()
	if err != nil {
		return err
	}
	if k.isOtherCell && !nests && value.Kind() != 'n' {
		f.otherCells = append(f.otherCells, otherCell{k.path, strings.Trim(string(value), `"`)})
	}
	for _, from := range k.sources {
		if nests && from.FileOnly { // "user": {...} is not an id
			k.isPassedOver = true
			continue
		}
		o.given[from.Field] = from
		f.setJSON(from, value)
	}
	return nil
}

func (o *objectReader) key() *key {
	if k := o.keys[string(o.path)]; k != nil {
		return k
	}
	k := &key{path: string(o.path)}
	k.sources = o.mapping.sources(k.path, func(to string) bool { return to == k.path })
	if o.decoder.StackDepth() > 1 { // only --column reaches inside a value
		k.sources = slices.DeleteFunc(k.sources, func(s *source) bool { return o.mapping.columns[s.Field] == nil })
	}
	k.isOtherCell = len(k.sources) == 0 && looksLikeACell(k.path)
	leadsTo := func(next string) bool {
		return slices.ContainsFunc(o.mapping.columns[:], func(c *source) bool {
			return c != nil && strings.HasPrefix(c.name, k.path+next)
		})
	}
	k.leads, k.hasWildcard = leadsTo("."), leadsTo(".*")
	if len(o.keys) < maxKeys && len(k.path) <= codec.MaxTextBytes {
		o.keys[k.path], o.order = k, append(o.order, k)
	}
	return k
}

// setJSON keeps to the bus's rules: a null is absent, and of a repeated key the last
// value counts, unless an earlier one is a fault.
func (f *fields) setJSON(from *source, value jsontext.Value) {
	field, kind, earlier := from.Field, value.Kind(), f.sources[from.Field]
	isName := field == spelling.ID || field == spelling.Cell
	switch {
	case kind == 'n':
	case earlier != nil && earlier.name != from.name && f.values[field] != "":
		f.fault = errTwo("keys", earlier, from).Error()
	case earlier != nil && f.isFaulty(field):
	case kind == '"':
		text, _ := jsontext.AppendUnquote(nil, value) // the decoder has checked it
		f.set(from, string(text))
	case kind == '0' && isName && bytes.ContainsAny(value, ".eE"):
		number, _ := strconv.ParseFloat(string(value), 64) // infinite if it is out of range
		text, ok := spelling.WholeFloat(number)
		if !ok {
			f.invalid = cmp.Or(f.invalid, fmt.Sprintf("%s must be a string or an integer, "+
				"and this float has a fraction or may have been rounded", field))
		}
		f.set(from, text)
	case kind == '0', field == spelling.MaxBins, field == spelling.ItemSeq:
		f.set(from, string(value))
	default:
		f.invalid = cmp.Or(f.invalid, fmt.Sprintf("%s must be a string or a number", field))
	}
}

func (f *fields) isFaulty(field spelling.Field) bool {
	var alone fields
	alone.set(f.sources[field], f.values[field])
	r, _ := alone.record(&numbers{mark: '.'}, 0)
	return r.Reason != ""
}

// leaves returns the paths that were met, but for those that were only passed through.
func (o *objectReader) leaves() (used []*source, unused []string) {
	for _, k := range o.order {
		if k.isLeaf && (k.sources == nil || k.isPassedOver) {
			unused = append(unused, k.path)
		} else if k.isLeaf {
			used = append(used, k.sources...)
		}
	}
	return used, unused
}

func (o *objectReader) advise() string { return o.mapping.advise(o.surveyed, &o.given) }

// checkColumns fails if a --column has named nothing in the records so far.
func (o *objectReader) checkColumns(records int) error {
	if column := o.mapping.unmatched(&o.given); len(o.order) > 0 && column != nil {
		return lackError{errors.New(o.advise()), strconv.Quote(column.name), records}
	}
	return nil
}

// usage describes the keys of all the records so far.
func (o *objectReader) usage() string {
	text := o.mapping.usage(o.leaves())
	onlyReleases := o.given[spelling.Op] != nil || o.given[spelling.Kind] != nil
	if text != "" && o.mapping.unmatched(&o.given) == nil && !o.mapping.describesItems(&o.given) && !onlyReleases {
		text += "; " + o.advise()
	}
	if signal := o.given[spelling.Signal]; signal != nil {
		if array, rest, ok := strings.Cut(signal.name, ".0."); ok && o.keys[array+".1"] != nil {
			text += fmt.Sprintf("; %.80q has several elements, perhaps in any order, so take the strongest with * for 0 in "+
				"each path, as in %s", array, columnFlag(spelling.Signal, array+".*."+rest))
		}
	}
	return text
}

// checkKeys refuses a file whose first records show that it is not read as it is meant.
// Whole says that there are no others.
func checkKeys(reader *objectReader, lines []string, skipped int, whole bool) error {
	m, o := reader.mapping, newObjectReader(reader.mapping)
	o.survey = true
	records := newJSON(strings.NewReader(strings.Join(lines, "\n")), lines, skipped, o)
	count := -1
	for err := error(nil); err == nil; count++ {
		_, err = records.next(&fields{})
	}
	for _, k := range o.order {
		if k.isLeaf {
			o.surveyed = append(o.surveyed, k.path)
		}
	}
	reader.surveyed, reader.hasTime = o.surveyed, cmp.Or(o.given[spelling.Time], o.given[spelling.Date]) != nil
	m.takesDevice = o.given[spelling.ID] == nil
	isMapped := m.columns != sourceSet{}
	switch {
	case len(o.order) == 0:
		return nil
	case isMapped && whole && m.unmatched(&o.given) != nil:
		return fmt.Errorf("%d: %w", skipped+1, o.checkColumns(count))
	case !isMapped && o.given == sourceSet{} && !m.describesItems(&o.given):
		return fmt.Errorf("%d: no known key was found; %s", skipped+1, o.advise())
	}
	return nil
}
