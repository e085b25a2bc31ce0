//go:build amd64 || arm64

package embedded

import (
	"os"
	"runtime"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

const (
	hugeHeapBytes = 2 << 30
	// Go clears all of an allocation that overlaps used memory, so each is kept small.
	pieceBytes = 8 << 20
)

// useHugePages asks for huge pages for the heap's first 2 GiB. The bus writes each message
// to fresh memory, and with small pages the faults take a quarter of the process's time.
//
// Many systems give huge pages only on request, and Go has no setting for that. So this
// grows the heap without touching it, marks the new addresses, and frees them for reuse.
func useHugePages() {
	if os.Getpagesize() != 4096 {
		return // then a huge page has far more than 2 MiB, and would waste it
	}
	// Go dies if the system refuses it address space, so try that first.
	probe, err := unix.Mmap(-1, 0, 2*hugeHeapBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil || unix.Munmap(probe) != nil {
		return
	}
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	pieces := make([][]byte, hugeHeapBytes/pieceBytes)
	for i := range pieces {
		pieces[i] = make([]byte, pieceBytes)
		_ = unix.Madvise(pieces[i], unix.MADV_HUGEPAGE) // a kernel without them is only slower
	}
	runtime.KeepAlive(pieces)
	debug.FreeOSMemory()
}
