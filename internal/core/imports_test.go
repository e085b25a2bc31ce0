package core_test

import (
	"os/exec"
	"strings"
	"testing"
)

func TestTheCoreDoesNotImportNATS(t *testing.T) {
	const module = "github.com/fragpack/fragpack/"
	list := exec.CommandContext(t.Context(), "go", "list", "-f", "{{.ImportPath}} {{join .Deps ` `}}",
		module+"internal/core/...", module+"classes/...", module+"codec/...")
	out, err := list.Output()
	if err != nil || !strings.Contains(string(out), module+"internal/core/engine ") {
		t.Fatalf("go list gives %v and:\n%s", err, out)
	}
	for line := range strings.Lines(string(out)) {
		packages := strings.Fields(line)
		for _, dependency := range packages[1:] {
			if strings.Contains(dependency, "nats-io") || strings.HasPrefix(dependency, module+"internal/broker") {
				t.Errorf("%s depends on %s", packages[0], dependency)
			}
		}
	}
}
