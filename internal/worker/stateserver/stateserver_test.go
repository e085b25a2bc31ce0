package stateserver_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/worker/stateserver"
)

const many = 10_000

type server struct {
	*stateserver.Server
	state *engine.Class
}

func newServer() server {
	state := engine.NewClass(3, testkit.Rules("1.5"))
	testkit.Assign(state, "large", many)
	testkit.Assign(state, "small", 3)
	return server{stateserver.New(state, 3, 256<<10), state}
}

// query returns the answer, which is zero if none has come. The class decides one more item at each step.
func (s server) query(q owner.StateQuery) (answer owner.Answer, steps int) {
	for s.Serve(&q, func(a owner.Answer) { answer = a }); s.IsBusy(); steps++ {
		s.Step()
		testkit.Assign(s.state, "large", 1)
	}
	return answer, steps
}

func TestAFewItemsAreListedAtOnce(t *testing.T) {
	answer, steps := newServer().query(owner.StateQuery{Cells: []string{"small", "small"}})
	if items := testkit.Must(codec.DecodeEvents(nil, answer.State.Items)); steps > 0 || len(items) != 3 {
		t.Errorf("after %d steps come %+v", steps, items)
	}
}

func TestAllPagesShowOneMoment(t *testing.T) {
	s, ids, pages := newServer(), map[string]bool{}, 0
	for q := (owner.StateQuery{Cells: []string{"large"}}); pages == 0 || q.Page != ""; pages++ {
		answer, _ := s.query(q)
		for _, e := range testkit.Must(codec.DecodeEvents(nil, answer.State.Items)) {
			if ids[e.ID] || e.Seq != many+3 || e.Cell != "large" {
				t.Fatalf("page %d has %+v", pages, e)
			}
			ids[e.ID] = true
		}
		q.Page = answer.State.Next
	}
	if len(ids) != many || pages < 2 {
		t.Errorf("%d pages have %d items", pages, len(ids))
	}
}

func TestASilentReaderLosesItsCopyToOneThatWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer()
		var silent owner.Answer
		for range 4 {
			silent, _ = s.query(owner.StateQuery{})
		}
		if answer, _ := s.query(owner.StateQuery{}); answer.State != nil {
			t.Fatal("a fifth copy was made")
		}
		began := time.Now()
		for !s.IsBusy() {
			<-s.SweepDue()
			s.Sweep()
		}
		answer, _ := s.query(owner.StateQuery{Page: silent.State.Next})
		if time.Since(began) > 3*time.Second || !strings.Contains(answer.Error, "start again") {
			t.Errorf("after %s the silent reader gets %q", time.Since(began), answer.Error)
		}
	})
}
