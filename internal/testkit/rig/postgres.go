//go:build unix

package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

// ErrNoPostgres means that no PostgreSQL server is installed.
var ErrNoPostgres = errors.New("PostgreSQL is not installed")

// Postgres is a PostgreSQL server on a free port, with data of its own.
type Postgres struct {
	*Process
	Address string

	bin, dir    string
	settings    []string
	releasePort context.CancelFunc
}

// StartPostgres starts a server whose user postgres has the given password. Settings are like fsync=off.
func StartPostgres(ctx context.Context, password string, settings ...string) (_ *Postgres, err error) {
	debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // which is not on the PATH
	p := &Postgres{settings: settings}
	for _, name := range append(debian, "initdb") {
		if path, err := exec.LookPath(name); err == nil {
			p.bin = filepath.Dir(path)
		}
	}
	if p.bin == "" {
		return nil, ErrNoPostgres
	}
	if p.dir, err = os.MkdirTemp("", "fragpack-postgres-"); err != nil {
		return nil, err
	}
	ctx, p.releasePort = context.WithCancel(ctx)
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	addresses, err := FreeAddresses(ctx, 1)
	if err != nil {
		return nil, err
	}
	p.Address = addresses[0]
	if err := os.WriteFile(filepath.Join(p.dir, "password"), []byte(password), 0o644); err != nil {
		return nil, err
	}
	if os.Geteuid() == 0 {
		if err := os.Chown(p.dir, nobody, nobody); err != nil {
			return nil, err
		}
	}
	out, err := p.command(ctx, "initdb", "--username=postgres", "--pwfile=password", "--auth=scram-sha-256",
		"--encoding=UTF8", "--locale=C", "--no-sync").CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("initdb: %w\n%s", err, out)
	}
	return p, p.Start(ctx)
}

// nobody is whom the server runs as in place of root, which it refuses to be.
const nobody = 65534

func (p *Postgres) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(p.bin, program), append(args, "-D", "data")...)
	cmd.Dir = p.dir
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return cmd
}

// Start starts a server that is not running, on the data that it had.
func (p *Postgres) Start(ctx context.Context) (err error) {
	host, port, _ := strings.Cut(p.Address, ":")
	args := []string{"-h", host, "-p", port, "-k", ""}
	for _, setting := range p.settings {
		args = append(args, "-c", setting)
	}
	if p.Process, err = Start(p.command(context.WithoutCancel(ctx), "postgres", args...)); err == nil {
		_, err = p.Await(ctx, &p.Stderr, "ready to accept connections")
	}
	return err
}

// Crash ends every process of the server at once, so that it must recover from its log.
func (p *Postgres) Crash() {
	if p.Process != nil {
		p.Stop(syscall.SIGQUIT)
	}
}

// Close ends the server, and removes its data.
func (p *Postgres) Close() {
	p.Crash()
	p.releasePort()
	_ = os.RemoveAll(p.dir) // it is a temporary directory
}
