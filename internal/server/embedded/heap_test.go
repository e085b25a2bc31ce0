package embedded_test

import (
	"runtime"
	"runtime/metrics"
	"testing"

	"github.com/fragpack/fragpack/internal/server/embedded"
	"github.com/fragpack/fragpack/internal/testkit"
)

func TestASmallHeapGrowsByAFixedAmountAndALargeOneByAShare(t *testing.T) {
	const mib = 1 << 20
	t.Setenv("GOGC", "")
	t.Setenv("GOMEMLIMIT", "off") // no huge pages
	embedded.TuneHeap()
	for _, c := range []struct{ live, growth uint64 }{{16, 96}, {800, 200}, {100, 96}} {
		held := make([]byte, c.live*mib)
		testkit.Eventually(t, func() error {
			runtime.GC()
			sizes := []metrics.Sample{{Name: "/gc/heap/goal:bytes"}, {Name: "/gc/heap/live:bytes"}}
			metrics.Read(sizes)
			growth := (sizes[0].Value.Uint64() - sizes[1].Value.Uint64()) / mib
			return testkit.Want(c.growth-5 < growth && growth < c.growth+5,
				"%d MiB to grow by %d, not %d", c.live, c.growth, growth)
		})
		runtime.KeepAlive(held)
	}
}
