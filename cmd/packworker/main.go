// Packworker packs fragile items into bins, as a stream-processing worker on
// NATS JetStream or on files. Run it with --help for its commands.
package main

import (
	"os"

	"github.com/fragpack/fragpack/cmd/internal/cli"
)

func main() {
	root := serveCommand()
	root.Use, root.Short = "packworker", "On-line bin packing of fragile items, on NATS JetStream"
	root.Long = root.Short + ".\n\nWith no command it does what `packworker serve` does."
	root.Example = "  packworker demo\n  packworker serve --r 1.5 --policy first-fit"
	root.AddCommand(demoCommand(), serveCommand(), tailCommand(), sinkCommand(), verifyCommand(),
		statusCommand(), rulesCommand(), lookupCommand(), consumersCommand(), classesCommand(),
		backupCommand(), restoreCommand(), removeCommand(), packCommand(), compareCommand(), cellsCommand())
	os.Exit(cli.Execute(root))
}
