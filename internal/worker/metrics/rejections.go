package metrics

import (
	"strings"
	"sync"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/core"
)

const keptRejections = 10

// Rejections holds the worker's latest ones, for its membership record.
type Rejections struct {
	mu   sync.Mutex
	list []membership.Rejection
}

func (r *Rejections) add(class core.Class, e codec.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.list = append([]membership.Rejection{{
		Time: time.Now(), Class: class, ID: strings.Clone(e.ID), Cell: strings.Clone(e.Cell),
		Reason: strings.Clone(string(e.Reason)), Detail: strings.Clone(e.Detail),
	}}, r.list[:min(len(r.list), keptRejections-1)]...)
}

// List returns the rejections, newest first.
func (r *Rejections) List() []membership.Rejection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.list
}
