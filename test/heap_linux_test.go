//go:build amd64 || arm64

package test

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

func allowsHugeHeap() bool {
	var machine unix.Sysinfo_t
	size, _ := os.ReadFile("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size")
	return string(size) == "2097152\n" && unix.Sysinfo(&machine) == nil && machine.Totalram > 4<<30
}

func TestAnEmbeddedBusTunesTheHeapUnlessTheUserDoes(t *testing.T) {
	t.Parallel()
	const tuned = 2400 // 96 MiB for the least heap of 4
	for name, c := range map[string]struct {
		before    string // a shell command
		gcPercent int    // with a small heap
		hugePages bool
	}{
		"by default":                {"", tuned, true},
		"GOGC":                      {"export GOGC=80", 80, true},
		"GOMEMLIMIT":                {"export GOMEMLIMIT=1GiB", tuned, false},
		"disablethp":                {"export GODEBUG=disablethp=1", tuned, false},
		"with little address space": {"ulimit -d 1000000", tuned, false},
		"beside an external bus":    {"export NATS_URL=" + startBus(t), 100, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if c.hugePages && !allowsHugeHeap() {
				t.Skip("this machine has no huge pages of 2 MiB, or too little memory")
			}
			address := testkit.Must(rig.FreeAddresses(t.Context(), 1))[0]
			cmd := command(t, "packworker serve --http", address)
			if !strings.Contains(c.before, "NATS_URL") {
				cmd.Args = append(cmd.Args, "--listen=127.0.0.1:0", "--data-dir", t.TempDir())
			}
			script := "unset GOGC GOMEMLIMIT GODEBUG; " + cmp.Or(c.before, "true") + `; exec "$@"`
			cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", script, "sh"}, cmd.Args...)
			w := start(t, cmd)
			await(t, w, &w.Stderr, "ready")
			awaitPage(t, "http://"+address+"/metrics", 200, fmt.Sprintf("go_gc_gogc_percent %d\n", c.gcPercent))
			if marked := strings.Contains(string(testkit.Must(os.ReadFile(fmt.Sprintf("/proc/%d/smaps", w.Pid)))),
				" hg"); marked != c.hugePages {
				t.Errorf("memory is marked for huge pages: %t", marked)
			}
		})
	}
}

func TestAnEmbeddedBusIsKeptWithinTheMemoryLimit(t *testing.T) {
	t.Parallel()
	address := testkit.Must(rig.FreeAddresses(t.Context(), 1))[0]
	cmd := command(t, "packworker serve --http=off --listen", address, "--data-dir", t.TempDir())
	cmd.Env = append(cmd.Env, "GOMEMLIMIT=280MiB")
	w := start(t, cmd)
	await(t, w, &w.Stderr, "writes_a_second=20MiB")
	await(t, w, &w.Stderr, "ready")
	d := testkit.At(t, "nats://"+address)
	if got := d.Store().Arrivals.Opened().Config.MaxBytes; got != 70<<20 {
		t.Errorf("the backlog may have %d bytes", got)
	}
}
