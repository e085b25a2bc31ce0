package worker

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/core"
)

// tally counts a frame's events, so that the metrics move only once the frame is committed.
type tally struct {
	kinds          [len(kinds)]int
	moved, expired int
	rejected       []codec.Event
}

func (t *tally) add(e *codec.Event) {
	switch {
	case e.Cause == codec.Expired:
		t.expired++
		return // it answers no request
	case e.Kind == codec.Updated && e.Bin != e.FromBin:
		t.moved++
	case e.Kind == codec.Rejected:
		t.rejected = append(t.rejected, *e)
	}
	t.kinds[slices.Index(kinds[:], e.Kind)]++
}

func (t *tally) publish(p *packer) {
	w := p.epoch.Worker
	w.metrics.moved.Add(float64(t.moved))
	w.metrics.expired.Add(float64(t.expired))
	for i, n := range t.kinds {
		if n > 0 {
			w.metrics.requests[i].Add(float64(n))
		}
	}
	for i, e := range t.rejected {
		w.metrics.rejections.WithLabelValues(string(e.Reason)).Inc()
		if len(t.rejected)-i <= keptRejections {
			w.rejections.add(p.class, e)
		}
		if e.Reason == codec.Blocked {
			p.blocked.add(e.Cell, time.Now())
		}
	}
	*t = tally{}
}

const keptRejections = 10

// rejections holds the worker's latest ones, for its membership record.
type rejections struct {
	mu   sync.Mutex
	list []membership.Rejection // newest first
}

func (r *rejections) add(class core.Class, e codec.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.list = append([]membership.Rejection{{
		Time: time.Now(), Class: class, ID: strings.Clone(e.ID), Cell: strings.Clone(e.Cell),
		Reason: strings.Clone(string(e.Reason)), Detail: strings.Clone(e.Detail),
	}}, r.list[:min(len(r.list), keptRejections-1)]...)
}

func (r *rejections) latest() []membership.Rejection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.list
}
