package engine_test

import (
	"encoding/csv"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/tools/itemfile"
)

func readInstance(t *testing.T, path string) (items []item) {
	rows, err := itemfile.Open(path, nil, itemfile.Options{})
	testkit.Check(t, err)
	defer rows.Close()
	for row, err := rows.Next(); err == nil; row, err = rows.Next() {
		items = append(items, item{row.W, row.F})
	}
	return items
}

func TestPublicInstancesTakeTheExpectedBins(t *testing.T) {
	dir := testkit.Instances(t)
	table := testkit.Must(csv.NewReader(strings.NewReader(string(testkit.Must(os.ReadFile(filepath.Join(dir, "expected.csv")))))).ReadAll())
	if len(table) < 2 {
		t.Fatal("no instance is listed")
	}
	for _, row := range table[1:] {
		items := readInstance(t, filepath.Join(dir, "instances", row[0]+".BPPFI"))
		for i, column := range table[0][1:] {
			want := testkit.Must(strconv.Atoi(row[i+1]))
			policy, r, isPolicy := strings.Cut(column, "_r")
			got := want
			switch {
			case isPolicy:
				got, _ = pack(fit.Policy(policy), r, items)
			case column == "items":
				got = len(items)
			case column == "best_known":
				got = max(exactBound(items), want)
			}
			if got != want {
				t.Errorf("%s, %s: got %d, want %d", row[0], column, got, want)
			}
		}
	}
}
