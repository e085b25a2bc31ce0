package config

import (
	"errors"
	"log/slog"
	"net"
	"strconv"
	"time"

	"github.com/spf13/pflag"
)

// Process holds what `packworker serve` runs beside its worker: the embedded
// bus and the HTTP server.
type Process struct {
	Listen       string
	DataDir      string
	SyncInterval string // a duration, or "always"
	HTTP         string // an address, or "off"
	Pprof        bool
}

// AddFlags binds the settings to flags, and gives them their defaults.
func (p *Process) AddFlags(flags *pflag.FlagSet) {
	addSettings(flags, func(f *pflag.FlagSet) {
		f.StringVar(&p.Listen, "listen", "127.0.0.1:4222", "`address` of the embedded bus")
		f.StringVar(&p.DataDir, "data-dir", "fragpack-data", "`directory` of the embedded bus's streams")
		f.StringVar(&p.SyncInterval, "sync-interval", "1s",
			"how often the embedded bus syncs to disk: a `duration`, or always")
		f.StringVar(&p.HTTP, "http", "127.0.0.1:8422", "`address` of the dashboard, metrics and health checks, or off")
		f.BoolVar(&p.Pprof, "pprof", false, "also serve Go's profiles at /debug/pprof/")
	})
}

// Validate names every setting that cannot work, and how to fix it.
func (p Process) Validate() error {
	interval, err := time.ParseDuration(p.SyncInterval)
	return errors.Join(
		require(isAddress(p.Listen), "listen", p.Listen, "use host:port, such as 127.0.0.1:4222"),
		require(p.DataDir != "", "data-dir", p.DataDir, "name a directory"),
		require(p.SyncInterval == "always" || (err == nil && interval > 0),
			"sync-interval", p.SyncInterval, "use a duration such as 1s, or always"),
		require(p.HTTP == "off" || isAddress(p.HTTP), "http", p.HTTP, "use host:port, such as 127.0.0.1:8422, or off"))
}

func isAddress(address string) bool {
	_, port, _ := net.SplitHostPort(address)
	_, err := strconv.ParseUint(port, 10, 16)
	return err == nil
}

// Log says what goes to standard error, and in what form.
type Log struct {
	Format string // "text" or "json"
	Level  slog.Level
}

// AddFlags binds the settings to flags, and gives them their defaults.
func (l *Log) AddFlags(flags *pflag.FlagSet) {
	addSettings(flags, func(f *pflag.FlagSet) {
		f.StringVar(&l.Format, "log-format", "text", "text or json")
		f.TextVar(&l.Level, "log-level", slog.LevelInfo, "least `level` to log: debug, info, warn or error")
	})
}

// Validate names every setting that cannot work, and how to fix it.
func (l Log) Validate() error {
	return require(l.Format == "text" || l.Format == "json", "log-format", l.Format, "use text or json")
}
