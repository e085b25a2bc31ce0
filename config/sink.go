package config

import (
	"errors"

	"github.com/spf13/pflag"
)

// Sink holds the settings of `packworker sink`.
type Sink struct {
	Postgres string // a URL, which may hold a password
	Schema   string // the namespace, if empty
	Name     string // made of the database's and the schema's, if empty
	Keep     Duration
	HTTP     string // an address, or "off"
}

// AddFlags binds the settings to flags, and gives them their defaults.
func (s *Sink) AddFlags(flags *pflag.FlagSet) {
	addSettings(flags, func(f *pflag.FlagSet) {
		f.StringVar(&s.Postgres, "postgres", "",
			"`URL` of the database; PGPASSWORD keeps its password out of the process list")
		f.StringVar(&s.Schema, "schema", "", "the schema of the tables (default: the namespace)")
		f.TextVar(&s.Keep, "keep", Duration(0), "drop events after this `duration`, such as 30d; 0 keeps them for ever")
		f.StringVar(&s.Name, "sink-name", "", "the `name` under which status shows the sink (default: database-schema)")
		f.StringVar(&s.HTTP, "http", "127.0.0.1:8423", "`address` of the metrics and health checks, or off")
	})
}

// Validate names every setting that cannot work, and how to fix it.
func (s Sink) Validate() error {
	return errors.Join(
		require(s.Postgres != "", "postgres", "", "name the database, like postgres://user@host:5432/database"),
		require(s.Keep >= 0, "keep", s.Keep.String(), "use a duration such as 30d, or 0"),
		require(s.HTTP == "off" || isAddress(s.HTTP), "http", s.HTTP, "use host:port, such as 127.0.0.1:8423, or off"))
}
