package main

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/server/embedded"
)

// dataDir lets a command work on the data of an embedded bus whose worker is stopped.
type dataDir struct {
	path      string
	mayCreate bool
	room      config.Size // on its disk, once it is open
}

func addDataDir(cmd *cobra.Command, remote *cli.Remote, mayCreate bool) *dataDir {
	d := &dataDir{mayCreate: mayCreate}
	cmd.Flags().StringVar(&d.path, "data-dir", "", "use the embedded bus in this `directory`, whose worker is stopped")
	cmd.MarkFlagsMutuallyExclusive("data-dir", "nats-url")
	remote.BeforeDial = func() (options []nats.Option, after func() error, err error) { return d.open(remote) }
	return d
}

func (d *dataDir) open(remote *cli.Remote) (options []nats.Option, closeBus func() error, err error) {
	if d.path == "" {
		return nil, nil, nil
	}
	if _, err := os.Stat(filepath.Join(d.path, "jetstream")); err != nil && !d.mayCreate {
		return nil, nil, fmt.Errorf("%s is no data directory: %w", d.path, err)
	}
	// The token keeps everybody else off the bus meanwhile.
	remote.Connection = config.Connection{Namespace: remote.Connection.Namespace, Token: rand.Text()}
	process := config.Process{Listen: "127.0.0.1:0", DataDir: d.path, SyncInterval: "always", HTTP: "off"}
	server, err := embedded.Start(process, remote.Connection, remote.Log)
	if err != nil {
		return nil, nil, err
	}
	d.room = server.Room()
	return []nats.Option{nats.InProcessServer(server)}, server.Close, nil
}
