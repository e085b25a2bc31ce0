package disksort_test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/internal/files/disksort"
)

func TestRecordsComeBackInOrderFromSeveralRuns(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	const size = 10_000
	payloadOf := func(n int64) string { return fmt.Sprint(n, strings.Repeat("x", size)) }
	for _, count := range []int{0, 1, 4 * disksort.RunBytes / size} {
		var s disksort.Sorter
		for _, n := range rand.New(rand.NewPCG(1, 2)).Perm(count) {
			s.Add(disksort.Key{Major: int64(n/3 - 9), Minor: int64(n)}, []byte(payloadOf(int64(n))))
		}
		_, _, _ = s.Read().Next() // one reader does not disturb the next
		in := s.Read()
		for n := range int64(count) {
			if key, payload, err := in.Next(); err != nil || key.Minor != n || string(payload) != payloadOf(n) {
				t.Fatalf("record %d is %v, %.10q, %v", n, key, payload, err)
			}
		}
		_, _, end := in.Next()
		err := s.Close()
		if left, _ := os.ReadDir(dir); !errors.Is(end, io.EOF) || err != nil || len(left) > 0 {
			t.Errorf("it ends with %v and %v, and leaves %v", end, err, left)
		}
	}
}

func TestAFileThatCannotBeWrittenIsAnError(t *testing.T) {
	t.Setenv("TMPDIR", t.TempDir()+"/absent")
	var s disksort.Sorter
	s.Add(disksort.Key{}, make([]byte, disksort.RunBytes))
	if _, _, err := s.Read().Next(); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}
