package itemfile

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/fragpack/fragpack/internal/spelling"
)

// maxListed is how many names or lines a message lists.
const maxListed = 40

func list(items []string) string {
	if len(items) > maxListed {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:maxListed], ", "), len(items)-maxListed)
	}
	return strings.Join(items, ", ")
}

// quoteAll keeps a file's text from passing for anything else on a terminal.
func quoteAll(names []string) (quoted []string) {
	for _, name := range names {
		if name != "" {
			quoted = append(quoted, fmt.Sprintf("%.80q", name))
		}
	}
	return quoted
}

var shellSafe = regexp.MustCompile(`^[\w.,:/@+-]+$`)

// columnFlag returns a flag as it can be pasted into a shell.
func columnFlag(field spelling.Field, name string) string {
	if shellSafe.MatchString(name) || positionOf(name) > 0 {
		return fmt.Sprintf("--column %s=%s", field, name)
	}
	if len(name) > 80 || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return fmt.Sprintf("--column %s=NAME", field)
	}
	return fmt.Sprintf("--column '%s=%s'", field, strings.ReplaceAll(name, "'", `'\''`))
}

// likelySignals match the names of received power, the surest first. No measurement is
// ever offered as min_snr_db, which is what a user needs, not what it has.
var likelySignals = []*regexp.Regexp{
	regexp.MustCompile(`(?i)rsrp`), regexp.MustCompile(`(?i)rssi|rscp|rx.?(lev|power)`),
	regexp.MustCompile(`(?i)(^|\.)(level|signal.?(strength|level))\b`),
}

// likelySignal returns the name that best suits signal_dbm, or a placeholder.
func likelySignal(names []string) string {
	for _, pattern := range likelySignals {
		if i := slices.IndexFunc(names, pattern.MatchString); i >= 0 {
			return names[i]
		}
	}
	return "NAME"
}

// nameFlags returns the flags that choose an id and a cell, where the names have several, or only nested ones.
func (m *mapping) nameFlags(names []string, given *sourceSet) (flags []string) {
	for _, field := range []spelling.Field{spelling.ID, spelling.Cell} {
		candidates := slices.DeleteFunc(slices.Clone(names), func(path string) bool { return !endsIn(path, field) })
		if len(candidates) == 0 || m.has(field) || (len(candidates) == 1 && given[field] != nil) {
			continue
		}
		best := max(0, slices.IndexFunc(candidates, func(name string) bool {
			return strings.HasSuffix(spelling.Fold(name), "id")
		}))
		flags = append(flags, columnFlag(field, candidates[best]))
	}
	return flags
}

// advise says what a file has, what it lacks, and which flags would fix that.
func (m *mapping) advise(names []string, given *sourceSet) string {
	found := "it has " + list(quoteAll(names))
	if column := m.unmatched(given); column != nil {
		return fmt.Sprintf("--column %s names %q, which is not there; %s", column.Field, column.name, found)
	}
	pair := sizePairs[1]
	if m.gives(given, spelling.W) || m.gives(given, spelling.F) {
		pair = sizePairs[0]
	}
	// Gateways come in any order, so the first is never the one to suggest.
	if array, _, ok := strings.Cut(likelySignal(names), ".0."); ok && !m.gives(given, spelling.Signal) {
		names = slices.Clone(names)
		for i, name := range names {
			if rest, ok := strings.CutPrefix(name, array+".0."); ok {
				names[i] = array + ".*." + rest
			}
		}
	}
	flags, remark := m.nameFlags(names, given), ""
	for _, field := range pair {
		switch {
		case m.gives(given, field):
		case field == spelling.MinSNR:
			flags, remark = append(flags, "--set min_snr_db=-14"), " (the least SNR that a user needs, not a measured one)"
		case field == spelling.Signal:
			flags = append(flags, columnFlag(field, likelySignal(names)))
		default:
			flags = append(flags, columnFlag(field, "NAME"))
		}
	}
	return fmt.Sprintf("%s; an item needs w and f, or signal_dbm and min_snr_db%s; say where they are, as with %s",
		found, remark, strings.Join(flags, " "))
}

// endsIn reports whether the last steps of a dotted path name a field.
func endsIn(path string, field spelling.Field) bool {
	for more := true; more; _, path, more = strings.Cut(path, ".") {
		if spelling.Read(path).Field == field {
			return true
		}
	}
	return false
}

// eventKeys are what a recording of events has beside a request's fields.
var eventKeys = strings.Fields("file seq bin from_bin ref reason detail arrival index cause expires_ms at_ms")

// usage describes which columns or keys were used. It is "" if all were, under their exact names.
func (m *mapping) usage(used []*source, unused []string) string {
	isRecording := slices.ContainsFunc(used, func(s *source) bool { return s.Field == spelling.Kind })
	plain := !slices.ContainsFunc(unused, func(name string) bool {
		return name != "" && (!isRecording || !slices.Contains(eventKeys, name))
	})
	var parts []string
	for _, s := range used {
		part := fmt.Sprintf("%.80q as %s", s.name, s.Field)
		if s.name == s.Field.String() {
			part = s.name
		} else {
			plain = false
		}
		if s.convert != nil {
			part += " (converted)"
		}
		parts = append(parts, part)
	}
	if plain {
		return ""
	}
	for field, value := range m.values {
		if value != "" {
			parts = append(parts, fmt.Sprintf("%s = %.80q", spelling.Field(field), value))
		}
	}
	return fmt.Sprintf("used %s; not used: %s", cmp.Or(list(parts), "nothing"), cmp.Or(list(quoteAll(unused)), "none"))
}
