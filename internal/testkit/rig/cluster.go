package rig

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Cluster is one nats-server process or several, named n0, n1 and so on.
type Cluster struct {
	URL   string
	Nodes []*Process

	programs Programs
	dir      string
}

// Cluster starts servers with JetStream in dir. Extra goes into each one's configuration.
func (p Programs) Cluster(ctx context.Context, dir string, size int, extra string) (*Cluster, error) {
	addresses, err := FreeAddresses(ctx, 2*size)
	if err != nil {
		return nil, err
	}
	clients, routes := addresses[:size], addresses[size:]
	c := &Cluster{URL: "nats://" + strings.Join(clients, ",nats://"), Nodes: make([]*Process, size), programs: p, dir: dir}
	for i := range size {
		conf := fmt.Sprintf("server_name: n%d\nlisten: %q\njetstream { store_dir: %q, sync_interval: 1s }\n%s\n",
			i, clients[i], filepath.Join(dir, fmt.Sprint("n", i)), extra)
		if size > 1 {
			conf += fmt.Sprintf("cluster { name: rig, listen: %q, routes: [\"nats://%s\"] }\n", routes[i], strings.Join(routes, `", "nats://`))
		}
		err = os.WriteFile(c.conf(i), []byte(conf), 0o600)
		if err == nil {
			err = c.StartNode(ctx, i)
		}
		if err != nil {
			c.Kill()
			return nil, err
		}
	}
	return c, nil
}

func (c *Cluster) conf(node int) string { return filepath.Join(c.dir, fmt.Sprintf("n%d.conf", node)) }

// StartNode starts a server that is not running, on the data that it had.
func (c *Cluster) StartNode(ctx context.Context, node int) error {
	p, err := Start(c.programs.Command(ctx, "nats-server", "--config", c.conf(node)))
	if err != nil {
		return err
	}
	c.Nodes[node] = p
	_, err = p.Await(ctx, &p.Stderr, "Server is ready")
	return err
}

// Kill ends every server.
func (c *Cluster) Kill() {
	for _, p := range c.Nodes {
		if p != nil {
			p.Stop(os.Kill)
		}
	}
}
