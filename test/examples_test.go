//go:build unix

package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/internal/testkit"
)

func TestTheGoExample(t *testing.T) {
	t.Parallel()
	url, program := startAlone(t).URL, filepath.Join(t.TempDir(), "channels")
	expect(t, exec.CommandContext(t.Context(), "go", "build", "-o", program, "../examples/channels"), 0)
	testkit.At(t, url).Send(`[{"id":"a","w":3,"f":4},{"id":"b","w":2,"f":4},{"id":"c","w":2,"f":4},{"op":"release","id":"a","f":4}]`)
	p := start(t, exec.CommandContext(t.Context(), program, "-url", url))
	await(t, p, &p.Stdout, "channels in use: 1")
	if row := strings.Fields(await(t, p, &p.Stdout, `""`)); strings.Join(row, " ") != `"" 3 1 2 4` || !p.Stop(os.Interrupt).Success() {
		t.Errorf("the example prints %q and ends with %s", row, p.Wait())
	}
}

func TestTheGoExampleFollowsAMove(t *testing.T) {
	t.Parallel()
	url, program := startAlone(t, "--classify-by=cell").URL, filepath.Join(t.TempDir(), "channels")
	expect(t, exec.CommandContext(t.Context(), "go", "build", "-o", program, "../examples/channels"), 0)
	testkit.At(t, url).Send(`[{"id":"a","w":2,"f":4},{"id":"b","w":2,"f":4},{"op":"update","id":"b","w":3,"f":4},{"op":"release","id":"a"}]`)
	p := start(t, exec.CommandContext(t.Context(), program, "-url", url))
	await(t, p, &p.Stdout, "channels in use: 1")
	if row := strings.Fields(await(t, p, &p.Stdout, `""`)); strings.Join(row, " ") != `"" 5 1 1 3` {
		t.Errorf("the example prints %q", row)
	}
}

func TestTheNodeExamples(t *testing.T) {
	t.Parallel()
	node := needs(t, "node")
	if _, err := os.Stat("../examples/node/node_modules"); err != nil {
		skip(t, "run npm ci in examples/node")
	}
	for _, format := range []string{"msgpack", "json"} {
		url := startAlone(t, "--event-format", format).URL
		expect(t, exec.CommandContext(t.Context(), node, "../examples/node/produce.js", url), 0, "stored as arrival 2")
		p := start(t, exec.CommandContext(t.Context(), node, "../examples/node/consume.js", url))
		await(t, p, &p.Stdout, `assigned "u3" class -46 bin 0`)
		await(t, p, &p.Stdout, `released "u1" class -46 bin 0`)
	}
}
