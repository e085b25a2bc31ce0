package engine_test

import (
	"encoding/csv"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/testkit"
)

func readInstance(t *testing.T, path string) (items []item) {
	rows, err := itemfile.Open(path, nil, itemfile.Options{})
	testkit.Check(t, err)
	defer rows.Close()
	for {
		row, err := rows.Next()
		if errors.Is(err, io.EOF) {
			return items
		}
		testkit.Check(t, err)
		items = append(items, item{row.W, row.F})
	}
}

// checkColumn compares one value of expected.csv with what the packers give.
func checkColumn(column string, want int, items []item) error {
	policy, r, _ := strings.Cut(column, "_r")
	switch {
	case slices.Contains(fit.Policies(), fit.Policy(policy)) && r != "":
		bins, _ := pack(fit.Policy(policy), r, items)
		return testkit.Want(bins == want, "%d bins, not %d", want, bins)
	case column == "items":
		return testkit.Want(len(items) == want, "%d items, not %d", want, len(items))
	case column == "best_known":
		return testkit.Want(exactBound(items) <= want, "a lower bound of at most %d, not %d", want, exactBound(items))
	case column == "proven_optimal": // a fact about best_known, and not about the packers
		return nil
	}
	return errors.New("the test does not know this column")
}

func TestAnUnknownColumnOfExpectedBinsFails(t *testing.T) {
	items := []item{{1, 4}}
	for column, passes := range map[string]bool{
		"first-fit_r1.5": true, "first-fit-r1.5": false, "no-such-fit_r2": false, "bins": false,
	} {
		if err := checkColumn(column, 1, items); (err == nil) != passes {
			t.Errorf("%s gives %v", column, err)
		}
	}
}

func TestPublicInstancesTakeTheExpectedBins(t *testing.T) {
	dir := testkit.Instances(t)
	table := testkit.Must(csv.NewReader(strings.NewReader(string(testkit.Must(os.ReadFile(filepath.Join(dir,
		"expected.csv")))))).ReadAll())
	if len(table) < 2 {
		t.Fatal("no instance is listed")
	}
	for _, row := range table[1:] {
		items := readInstance(t, filepath.Join(dir, "instances", row[0]+".BPPFI"))
		for i, column := range table[0][1:] {
			if err := checkColumn(column, testkit.Must(strconv.Atoi(row[i+1])), items); err != nil {
				t.Errorf("%s, %s: %v", row[0], column, err)
			}
		}
	}
}
