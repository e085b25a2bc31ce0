package test

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

// A limit on the size of the server's files stands in for a full disk, which only root could make.
func TestStatusNamesADiskThatTheBusCannotWriteTo(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, "")
	startWorker(t, "--nats-url", c.URL)
	d := testkit.At(t, c.URL)
	testkit.Check(t, unix.Prlimit(c.Nodes[0].Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1, Max: 1}, nil))
	testkit.Check(t, d.Conn.Publish("pack.arrivals", fmt.Appendf(nil, `{"id":%q}`, strings.Repeat("x", 100))))
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(len(r.Workers) == 0, "no lease to be renewed") })
	expect(t, command(t, "packworker status --nats-url", c.URL), 0, "cannot write to its disk", "file too large")
}
