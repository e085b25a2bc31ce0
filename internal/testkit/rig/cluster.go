package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
)

// Cluster is one nats-server process or several, named n0, n1 and so on.
type Cluster struct {
	URL   string
	Nodes []*Process

	programs     Programs
	dir          string
	releasePorts context.CancelFunc
}

// Layout says how a cluster's servers are configured. All but Size may be left out.
type Layout struct {
	Size      int
	JetStream string // goes into each one's jetstream block
	Extra     string // goes at the top level
	// Via returns the address by which one server reaches another's route port. The
	// one from a server to itself is what it tells the others.
	Via func(from, to int, address string) string
}

// Cluster starts servers with JetStream in dir. Extra goes into each one's configuration.
func (p Programs) Cluster(ctx context.Context, dir string, size int, extra string) (*Cluster, error) {
	return p.ClusterOf(ctx, dir, Layout{Size: size, Extra: extra})
}

// ClusterOf is Cluster with more to choose.
func (p Programs) ClusterOf(ctx context.Context, dir string, l Layout) (*Cluster, error) {
	claimed, release := context.WithCancel(ctx)
	addresses, err := FreeAddresses(claimed, 2*l.Size)
	if err != nil {
		release()
		return nil, err
	}
	clients, routes := addresses[:l.Size], addresses[l.Size:]
	c := &Cluster{
		URL: "nats://" + strings.Join(clients, ",nats://"), Nodes: make([]*Process, l.Size),
		programs: p, dir: dir, releasePorts: release,
	}
	for i := range l.Size {
		conf := fmt.Sprintf("server_name: n%d\nlisten: %q\njetstream {\nstore_dir: %q\nsync_interval: 1s\n%s\n}\n%s\n%s",
			i, clients[i], filepath.Join(dir, fmt.Sprint("n", i)), l.JetStream, l.Extra, l.clusterBlock(i, routes))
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

func (l Layout) clusterBlock(node int, routes []string) string {
	if l.Size == 1 {
		return ""
	}
	peers, hide := routes, ""
	if l.Via != nil {
		// A server that learns another's real address would go around Via.
		peers, hide = nil, fmt.Sprintf("no_advertise: true, advertise: %q,", l.Via(node, node, routes[node]))
		for other, address := range routes {
			if other != node {
				peers = append(peers, l.Via(node, other, address))
			}
		}
	}
	return fmt.Sprintf("cluster { name: rig, listen: %q, %s routes: [\"nats://%s\"] }\n",
		routes[node], hide, strings.Join(peers, `", "nats://`))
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

// Reconfigure restarts every server, with some text of its configuration replaced.
func (c *Cluster) Reconfigure(ctx context.Context, from, to string) error {
	for node, p := range c.Nodes {
		p.Stop(os.Interrupt)
		if err := errors.Join(c.edit(node, from, to), c.StartNode(ctx, node)); err != nil {
			return err
		}
	}
	return nil
}

// Reload is Reconfigure with no restart.
func (c *Cluster) Reload(from, to string) (err error) {
	for node, p := range c.Nodes {
		err = errors.Join(err, c.edit(node, from, to), p.Signal(syscall.SIGHUP))
	}
	return err
}

func (c *Cluster) edit(node int, from, to string) error {
	conf, err := os.ReadFile(c.conf(node))
	if err != nil {
		return err
	}
	return os.WriteFile(c.conf(node), bytes.ReplaceAll(conf, []byte(from), []byte(to)), 0o600)
}

// Kill ends every server.
func (c *Cluster) Kill() {
	defer c.releasePorts()
	for _, p := range c.Nodes {
		if p != nil {
			p.Stop(os.Kill)
		}
	}
}

// Roles returns a file of permissions, with one password for all its users.
func Roles(file, password string) (conf string, err error) {
	data, err := os.ReadFile(file)
	return regexp.MustCompile(`\$[A-Z]+_PASSWORD`).ReplaceAllLiteralString(string(data), strconv.Quote(password)), err
}
