package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/spf13/pflag"
)

// natsContext is a context of the nats command. The libraries that read one also
// connect with it, which would leave no way for a flag to win over it.
type natsContext struct {
	URL         string `json:"url"`
	Token       string `json:"token"`
	User        string `json:"user"`
	Password    string `json:"password"`
	Creds       string `json:"creds"`
	NKey        string `json:"nkey"`
	Cert        string `json:"cert"`
	Key         string `json:"key"`
	CA          string `json:"ca"`
	Domain      string `json:"jetstream_domain"`
	InboxPrefix string `json:"inbox_prefix"`
	TLSFirst    bool   `json:"tls_first"`

	// To ignore one of these would reach another bus, or as another user.
	NSC       string `json:"nsc"`
	JWT       string `json:"user_jwt"`
	Proxy     string `json:"socks_proxy"`
	APIPrefix string `json:"jetstream_api_prefix"`
	CertStore string `json:"windows_cert_store"`
}

// applyContext gives the named context's values to the settings that nothing else gave.
// It also wins over the file, if it was not itself named there.
func applyContext(flags *pflag.FlagSet, sources map[string]Source, getenv func(string) string) error {
	name, source := flags.Lookup("context"), sources["context"]
	if name == nil || name.Value.String() == "" ||
		max(sources["listen"], sources["data-dir"], sources["sync-interval"]) > source {
		return nil // the last case asks for the embedded bus
	}
	home := cmp.Or(getenv("HOME"), getenv("USERPROFILE"))
	c, err := readContext(name.Value.String(), cmp.Or(getenv("XDG_CONFIG_HOME"), filepath.Join(home, ".config")))
	if err != nil {
		return err
	}
	path := func(text string) string {
		if rest, ok := strings.CutPrefix(text, "~"); ok {
			return filepath.Join(home, rest)
		}
		return os.Expand(text, getenv)
	}
	tlsFirst := ""
	if c.TLSFirst {
		tlsFirst = "true"
	}
	// Settings that only work together come from one place.
	for _, group := range []map[string]string{
		{"nats-url": cmp.Or(c.URL, "nats://127.0.0.1:4222")},
		{"creds": path(c.Creds), "nkey": path(c.NKey), "user": c.User, "token": c.Token},
		{"password": c.Password},
		{"tls-cert": path(c.Cert), "tls-key": path(c.Key)},
		{"tls-ca": path(c.CA)},
		{"tls-first": tlsFirst},
		{"js-domain": c.Domain},
		{"inbox-prefix": c.InboxPrefix},
	} {
		given := FromDefault
		for setting := range group {
			given = max(given, sources[setting])
		}
		_, isPassword := group["password"]
		if given >= min(source, FromEnvironment) || (isPassword && flags.Lookup("user").Value.String() != c.User) {
			continue
		}
		for setting, value := range group {
			if value != "" || (sources[setting] != FromDefault && setting != "tls-first") {
				err, sources[setting] = errors.Join(err, flags.Lookup(setting).Value.Set(value)), source
			}
		}
	}
	return err
}

func readContext(name, configDir string) (c natsContext, err error) {
	path := name
	if !strings.ContainsAny(name, `/\`) && !strings.HasSuffix(name, ".json") {
		path = filepath.Join(configDir, "nats", "context", name+".json")
	}
	data, err := readBounded(path, "nats context")
	if err != nil {
		return c, fmt.Errorf("context %q: %w; `nats context ls` lists them", name, err)
	}
	// The decoder's own error could quote a secret.
	if json.Unmarshal(bytes.TrimPrefix(data, []byte("\ufeff")), &c) != nil {
		return c, fmt.Errorf("context %q: %s is not the JSON that `nats context save` writes", name, path)
	}
	if cmp.Or(c.NSC, c.JWT, c.Proxy, c.APIPrefix, c.CertStore) != "" {
		return c, fmt.Errorf("context %q has one of nsc, user_jwt, socks_proxy, jetstream_api_prefix and "+
			"windows_cert_store, which fragpack cannot use; give the connection with flags", name)
	}
	return c, nil
}
