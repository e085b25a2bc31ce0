package answer_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/testkit"
)

// pair is the owner of class 3, and another worker that queries it.
type pair struct {
	t            *testing.T
	format       codec.Format
	owner, other *answer.Exchange
	cache        *answer.Cache
	heard        chan string
}

func newPair(t *testing.T, format codec.Format) *pair {
	d := testkit.New(t)
	p := &pair{t: t, format: format, heard: make(chan string, 1<<16)}
	p.owner, p.other = answer.NewExchange(d.Bus, format), answer.NewExchange(d.Bus, format)
	for _, x := range []*answer.Exchange{p.owner, p.other} {
		testkit.Check(t, x.Listen(t.Context()))
		t.Cleanup(x.Close)
	}
	p.cache = p.owner.OpenCache(3, core.Position{})
	p.other.OnResponse(func(events []codec.Event, finished []uint64) {
		for _, e := range events {
			p.heard <- strings.TrimSpace(e.ID)
		}
		for _, id := range finished {
			p.heard <- fmt.Sprint("end of ", id)
		}
	})
	return p
}

// commit answers some records of an arrival. Each event's id is its place.
func (p *pair) commit(arrival uint64, first, last uint32, padding int) {
	frame, at := codec.NewEncoder(p.format), core.Position{Arrival: arrival}
	for i := first; i <= last; i++ {
		e := codec.Event{Kind: codec.Assigned, Seq: 1, Ref: 1, ID: fmt.Sprint(arrival, ".", i, strings.Repeat(" ", padding))}
		start := frame.Size()
		frame.AddEvent(&e)
		at.Index = i
		p.cache.Note(&e, at, start, frame.Size())
	}
	p.cache.Commit(frame.Bytes(), at)
}

// query returns once the owner has the query. It responds at once to a second one, about a class that it lacks.
func (p *pair) query(arrival uint64, first, last uint32) (story []string) {
	q := answer.Query{ID: arrival, Class: 3, Arrival: arrival, First: first, Last: last}
	p.other.Send(p.owner.Address, []answer.Query{q, {Class: 9}})
	return p.until("end of 0")
}

func (p *pair) until(last string) (story []string) {
	for heard := <-p.heard; heard != last; heard = <-p.heard {
		story = append(story, heard)
	}
	return story
}

func (p *pair) expect(got []string, want string) {
	p.t.Helper()
	if strings.Join(got, ", ") != want {
		p.t.Errorf("got %q, want %q", got, want)
	}
}

func TestAQueryGetsItsEventsWhetherItComesBeforeOrAfterTheirCommits(t *testing.T) {
	for _, format := range []codec.Format{codec.MessagePack, codec.JSON} {
		p := newPair(t, format)
		p.expect(p.query(1, 1, 3), "")
		p.commit(1, 0, 2, 0)
		p.expect(p.query(1, 0, 0), "1.0, end of 1")
		p.commit(1, 3, 4, 0)
		p.expect(p.until("end of 1"), "1.1, 1.2, 1.3")
		p.commit(2, 0, 0, 0)
		p.expect(p.query(1, 4, 9), "1.4, end of 1")
		p.expect(p.query(3, 0, 0), "")
		p.cache.Close()
		p.expect(p.until("end of 3"), "")
	}
}

func TestTheOldestEventsAreDroppedAndALargeResponseIsSplit(t *testing.T) {
	p := newPair(t, codec.MessagePack)
	p.commit(1, 0, 0, 0)
	p.expect(p.query(1, 0, 0), "end of 1") // nobody had asked for anything yet
	for arrival := range uint64(12) {
		p.commit(2+arrival, 0, 5999, 200) // over a message's limit
	}
	p.expect(p.query(2, 0, 0), "end of 2")
	if got := p.query(13, 0, 5999); len(got) != 6001 || got[5999] != "13.5999" {
		t.Errorf("got %d events", len(got))
	}
}
