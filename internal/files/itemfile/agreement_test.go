package itemfile_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/testkit"
)

// entry is one key and value of a JSON record.
type entry struct {
	field, key, value string
	sound             bool // the value suits the field
}

func (e entry) isLoose() bool { return e.key != e.field && e.field != "" }

var (
	spellings = map[string][]string{
		"id": {"ID"}, "cell": {"Cell"}, "op": {"OP"}, "w": {"W", "weight"},
		"f": {"Fragility"}, "class": {"Class"}, "ref": {"Ref"},
		"signal_dbm": {"signalDbm", "Signal (dBm)"}, "min_snr_db": {"min-snr"},
		"noise_dbm": {"NoiseDBM"}, "max_bins": {"maxBins"},
		"": {"speed", "SNR", "x.y"},
	}
	filesOnly = map[string]string{
		"id": "UE ID", "cell": "cell_id", "noise_dbm": "noise", "signal_dbm": "signal_dbw", "op": "_op",
	}
	sound = map[string][]string{
		"id":   {`"a"`, `"\u00e9 "`, "7", "-7", "1e3", "123456789012345678901234567890"},
		"cell": {`"c"`, "45678901234.0", `""`},
		"op":   {`"assign"`, `"Release"`, `"UPDATE"`}, "w": {"1", "0.5", "9"},
		"f": {"4", "1.234", "1e40"}, "class": {"3", "2.0"}, "ref": {"5"},
		"signal_dbm": {"-95", "-140.5"}, "min_snr_db": {"-14", "3"},
		"noise_dbm": {"-100"}, "max_bins": {"0", "16"}, "": {"1"},
	}
	anyValue = []string{
		"null", "null", "true", "-1", "0", "1.5", "1e300", "NaN", "-Infinity",
		"Infinity", `"x"`, `"4"`, `""`, "[1]", `{"id":"b"}`,
	}
)

func randomRecord(random *rand.Rand) (entries []entry) {
	pick := func(from []string) string { return from[random.IntN(len(from))] }
	fields := slices.Clone([][]string{{"id", "w", "f"}, {"id", "signal_dbm", "min_snr_db"},
		{"id", "op", "class"}}[random.IntN(3)])
	for range random.IntN(4) {
		fields = append(fields, pick(slices.Sorted(maps.Keys(spellings))))
	}
	for _, field := range fields {
		e := entry{field, field, pick(sound[field]), true}
		switch luck := random.IntN(20); {
		case luck < 4, field == "":
			e.key = pick(spellings[field])
		case luck == 4:
			e.key = cmp.Or(filesOnly[field], field)
		}
		if random.IntN(8) == 0 {
			e.value, e.sound = pick(anyValue), false
		}
		entries = append(entries, e)
	}
	random.Shuffle(len(entries), func(i, j int) { entries[i], entries[j] = entries[j], entries[i] })
	return entries
}

func among(e entry, fields string) bool { return slices.Contains(strings.Fields(fields), e.field) }

func has(record []entry, fields string) bool {
	return slices.ContainsFunc(record, func(e entry) bool { return among(e, fields) })
}

const weights, radio = "w f", "signal_dbm min_snr_db noise_dbm"

// differences has one case for each row of the table in docs/files.md, by the words that the row begins with.
var differences = map[string]func(e entry, record []entry) bool{
	"a name that only files know": func(e entry, _ []entry) bool { return e.key == filesOnly[e.field] },
	"no id": func(e entry, _ []entry) bool {
		return e.field == "id" && (e.value == `""` || e.value == "null")
	},
	"a number in quotes, or an empty string": func(e entry, _ []entry) bool {
		return !among(e, "id cell") && (e.value == `"4"` || e.value == `""`)
	},
	"two spellings of one field": func(e entry, record []entry) bool {
		return e.field != "" && slices.ContainsFunc(record, func(other entry) bool {
			return other.field == e.field && other.key != e.key
		})
	},
	"a loose key with an unfit value": func(e entry, _ []entry) bool {
		return e.isLoose() && !e.sound && e.value != "null"
	},
	"a loose key that describes the item a second way": func(e entry, record []entry) bool {
		return e.isLoose() &&
			((among(e, weights) && has(record, radio+" class")) || (among(e, radio) && has(record, weights+" class")))
	},
	"a `ref`, or a `class` that is not needed": func(e entry, record []entry) bool {
		return (among(e, "ref class") && !e.sound) || (e.field == "class" && has(record, "f signal_dbm"))
	},
}

// outcome is all that decides a record's event, but for the words of a rejection.
func outcome(classifier *codec.Classifier, r codec.Record) string {
	if !classifier.Classify(&r) {
		return string(r.Reason)
	}
	if r.Op == codec.Release {
		r.W, r.F = 0, 0
	}
	return fmt.Sprintf("%d %q %q %g %g %v %v", r.Op, r.ID, r.Cell, r.W, r.F, r.Class, r.MaxBins)
}

func TestPackAndTheBusAgreeUnlessTheDocsSayOtherwise(t *testing.T) {
	random, seen, accepted := rand.New(rand.NewPCG(1, 2)), map[string]bool{}, 0
	classifiers := []*codec.Classifier{
		testkit.Must(engine.NewClassifier(config.DefaultRules(config.ByFragility))),
		testkit.Must(engine.NewClassifier(config.DefaultRules(config.ByCell))),
	}
	var records [][]entry
	var lines []string
	for range 30_000 {
		record := randomRecord(random)
		var parts []string
		for _, e := range record {
			parts = append(parts, fmt.Sprintf("%q:%s", e.key, e.value))
		}
		records, lines = append(records, record), append(lines, "{"+strings.Join(parts, ",")+"}")
	}
	rows := testkit.Must(itemfile.New("f", strings.NewReader(strings.Join(lines, "\n")), itemfile.Options{}))
	for i, record := range records {
		row, classifier := testkit.Must(rows.Next()), classifiers[i%2]
		inFile, onBus := outcome(classifier, row.Record), outcome(classifier, codec.DecodeRequests(nil, []byte(lines[i]))[0])
		var listed []string
		for name, applies := range differences {
			if slices.ContainsFunc(record, func(e entry) bool { return applies(e, record) }) {
				listed = append(listed, name)
			}
		}
		switch {
		case inFile != onBus && listed == nil:
			t.Fatalf("%s\nin a file: %s\non the bus: %s", lines[i], inFile, onBus)
		case inFile != onBus && len(listed) == 1:
			seen[listed[0]] = true
		case listed == nil && strings.Contains(onBus, " "):
			accepted++
		}
	}
	docs := string(testkit.Must(os.ReadFile("../../../docs/files.md")))
	for name := range differences {
		if !seen[name] || !strings.Contains(docs, "| "+name) {
			t.Errorf("%q must both occur and be in the docs", name)
		}
	}
	if accepted < len(records)/10 {
		t.Errorf("only %d records were accepted by both", accepted)
	}
}
