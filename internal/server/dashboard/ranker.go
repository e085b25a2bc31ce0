package dashboard

import (
	"context"
	"sync"
	"time"

	"github.com/fragpack/fragpack/internal/inspect/status"
)

const rankInterval = 2 * time.Second

// ranker ranks the cells only while a page is open, and only so often however
// many are, because each owner must go through all its cells.
type ranker struct {
	sampler *sampler

	mu     sync.Mutex
	cells  status.Cells
	ranked time.Time
}

func (r *ranker) latest(ctx context.Context) status.Cells {
	r.mu.Lock()
	defer r.mu.Unlock()
	if report := r.sampler.latest().Status; report != nil && time.Since(r.ranked) > rankInterval {
		// Other pages get this result too, so it must not end with one's request.
		r.cells, r.ranked = *status.RankCells(context.WithoutCancel(ctx), r.sampler.store().Bus, report), time.Now()
	}
	return r.cells
}
