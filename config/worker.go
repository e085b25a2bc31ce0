package config

import (
	"errors"
	"regexp"
	"time"

	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/classes"
)

// Worker holds the settings of one worker.
type Worker struct {
	Deployment

	// Named lists, by flag name, the settings that the user chose. Any other
	// that is at its default adopts the deployment's stored value.
	Named map[string]bool

	Node        string      // unique among the workers; a random one if empty
	Classes     classes.Set // the classes that this worker may serve
	Partitioner bool        // whether it may run the partitioner
	Ask         bool        // whether it answers calls on pack.ask, if it may publish requests
	TrimDelay   time.Duration
	AcceptLoss  bool

	// DiskRoom, unless 0, is what the bus's disk has free. A new deployment is fitted to it.
	DiskRoom Size
}

// DefaultWorker returns the settings of a worker that names none.
func DefaultWorker() Worker {
	return Worker{Deployment: DefaultDeployment(), Partitioner: true, Ask: true, TrimDelay: 5 * time.Second}
}

// AddFlags binds the settings to flags, with their present values as defaults.
func (w *Worker) AddFlags(flags *pflag.FlagSet) {
	w.Rules.AddFlags(flags)
	w.Storage.addFlags(flags)
	addSettings(flags, func(f *pflag.FlagSet) {
		f.StringVar(&w.Node, "node", w.Node, "this worker's name, unique in its namespace (default: from the host name)")
		f.TextVar(&w.Classes, "classes", w.Classes, "serve only this `set` of classes, such as ..-51,3,7..9,12..")
		f.BoolVar(&w.Partitioner, "partitioner", w.Partitioner, "whether this worker may run the partitioner")
		f.BoolVar(&w.Ask, "ask", w.Ask,
			"whether this worker answers calls on the ask subject, which takes permission to publish requests")
		f.DurationVar(&w.TrimDelay, "trim-delay", w.TrimDelay,
			"how long data must have been stored before what it replaces is trimmed; keep it above the bus's sync "+
				"interval. With an embedded bus the default is twice that interval, and at least 2s")
		f.BoolVar(&w.AcceptLoss, "accept-loss", w.AcceptLoss,
			"go on past requests that the bus has lost, instead of stopping")
	})
}

var nodeName = regexp.MustCompile(`^([\w-]+(\.[\w-]+)*)?$`)

// Validate names every setting that cannot work, and how to fix it.
func (w Worker) Validate() error {
	return errors.Join(w.Rules.Validate(), w.Storage.validate(),
		require(nodeName.MatchString(w.Node) && len(w.Node) <= 128, "node", w.Node,
			"use up to 128 letters, digits, '-', '_' and inner dots"),
		require(w.TrimDelay >= 0 && w.TrimDelay <= time.Hour, "trim-delay", w.TrimDelay, "use 0s to 1h"))
}
