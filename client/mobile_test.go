package client_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/testkit"
)

func TestAHandoverKeepsTheOldBinUntilThereIsANewOne(t *testing.T) {
	_, c := start(t, func(w *config.Worker) {
		w.Rules = testkit.MobileRules(time.Hour)
		w.Rules.MaxBins = 1
	})
	ctx, view := t.Context(), testkit.Must(c.View(t.Context(), client.ViewOptions{}))
	expect := func(north, south int) {
		t.Helper()
		testkit.Eventually(t, func() error {
			got := fmt.Sprint(len(view.Cell("north")), len(view.Cell("south")))
			return testkit.Want(got == fmt.Sprint(north, south), "%d and %d users, not %s", north, south, got)
		})
	}
	first := testkit.Must(c.Report(ctx, codec.Request{ID: "u", Cell: "north", W: 3, F: 4, ItemSeq: 1}))
	testkit.Must(c.Report(ctx, codec.Request{ID: "resident", Cell: "south", W: 3, F: 4}))
	_, err := c.Handover(ctx, "north", codec.Request{ID: "u", Cell: "south", W: 3, F: 4, ItemSeq: 2})
	renewal := testkit.Must(c.Report(ctx, codec.Request{ID: "u", Cell: "north"}))
	if !errors.Is(err, client.ErrBlocked) || renewal.Seq < first.Seq+2 {
		t.Fatalf("a blocked handover gives %v, and the old cell goes from event %d to %d", err, first.Seq, renewal.Seq)
	}
	expect(1, 1)
	testkit.Must(c.Handover(ctx, "north", codec.Request{ID: "u", Cell: "south", W: 1, F: 4, ItemSeq: 3}))
	expect(0, 2)
	testkit.Must(c.Handover(ctx, "south", codec.Request{ID: "u", Cell: "north", W: 1, F: 4, ItemSeq: 4}))
	if _, err := c.Release(ctx, codec.Request{ID: "u", Cell: "north", ItemSeq: 3}); !errors.Is(err, client.ErrStale) {
		t.Errorf("the first cell's release comes again, and gives %v", err)
	}
	expect(1, 1)
}

func TestOperatorsWhoChangeTheRulesTogetherAllTakeEffect(t *testing.T) {
	const operators = 4
	d, c := start(t, func(w *config.Worker) { w.Rules = testkit.CellRules(0) })
	var group errgroup.Group
	for range operators {
		group.Go(func() error {
			_, _, err := c.SetRules(t.Context(), func(r *config.Rules) { r.MaxBins++ })
			return err
		})
	}
	testkit.Check(t, group.Wait())
	_, after, err := c.SetRules(t.Context(), func(r *config.Rules) { r.MaxBins, r.ClassCount = 1, 2 })
	if !errors.Is(err, config.ErrFixed) || after.MaxBins != 6+operators {
		t.Errorf("a refused change gives %v, and leaves %+v", err, after)
	}
	d.Worker(func(w *config.Worker) { w.Rules = testkit.CellRules(0) }) // its flags are behind
	for i := range after.MaxBins + 1 {
		_, err := c.Assign(t.Context(), codec.Request{ID: fmt.Sprint(i), W: 1, F: 1})
		if errors.Is(err, client.ErrBlocked) != (i == after.MaxBins) {
			t.Fatalf("user %d gets %v", i, err)
		}
	}
}
