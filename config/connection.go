package config

import (
	"errors"
	"regexp"
	"strings"

	"github.com/spf13/pflag"
)

// DefaultNamespace is the first token of every subject, unless the user picks another.
const DefaultNamespace = "pack"

// Connection says how to reach a deployment.
type Connection struct {
	URL       string // one or more, with commas between
	Namespace string
	JSDomain  string // empty for that of the server that is reached
	Context   string // of the nats command; see [Load]

	Creds, NKey            string // files
	User, Password, Token  string
	TLSCert, TLSKey, TLSCA string // files
	InboxPrefix            string
	TLSFirst               bool
}

// AddFlags binds the settings to flags. The present URL is the default.
func (c *Connection) AddFlags(flags *pflag.FlagSet) {
	addSettings(flags, func(f *pflag.FlagSet) {
		f.StringVar(&c.URL, "nats-url", c.URL, "the NATS servers, with commas between")
		f.StringVar(&c.Namespace, "namespace", DefaultNamespace, "the first token of the deployment's subjects")
		f.StringVar(&c.JSDomain, "js-domain", "",
			"the deployment's JetStream `domain`, if it is not that of the server that is reached")
		f.StringVar(&c.Context, "context", "",
			"take the connection's other settings from this context of the nats command, by `name` or file")
		f.StringVar(&c.Creds, "creds", "", "NATS credentials `file`")
		f.StringVar(&c.NKey, "nkey", "", "`file` with an nkey seed")
		f.StringVar(&c.User, "user", "", "NATS user name; without a password, it is a token")
		f.StringVar(&c.Password, "password", "", "the user's password; NATS_PASSWORD keeps it out of the process list")
		f.StringVar(&c.Token, "token", "", "NATS token; NATS_TOKEN keeps it out of the process list")
		f.StringVar(&c.TLSCert, "tls-cert", "", "`file` with this side's TLS certificate")
		f.StringVar(&c.TLSKey, "tls-key", "", "`file` with that certificate's key")
		f.StringVar(&c.TLSCA, "tls-ca", "", "`file` with the authority that signed the other side's certificate")
		f.BoolVar(&c.TLSFirst, "tls-first", false, "begin with the TLS handshake, for a server with handshake_first")
		f.StringVar(&c.InboxPrefix, "inbox-prefix", "", "subject under which replies come (default _INBOX)")
	})
}

var namespaceName = regexp.MustCompile(`^[A-Za-z0-9][\w-]{0,63}$`)

// Validate names every setting that cannot work, and how to fix it.
func (c Connection) Validate() error {
	errs := []error{require(namespaceName.MatchString(c.Namespace), "namespace", c.Namespace,
		"use up to 64 letters, digits, '-' and '_', starting with a letter or digit")}
	if (c.TLSCert == "") != (c.TLSKey == "") {
		errs = append(errs, errors.New("tls-cert and tls-key go together; give both"))
	}
	errs = append(errs, require(!strings.ContainsAny(c.JSDomain, ".*> \t\r\n"), "js-domain", c.JSDomain,
		"use the domain's name, which has no dot, space or wildcard"))
	if c.User == "" && c.Password != "" {
		errs = append(errs, errors.New("user and password go together; give both"))
	}
	ways := 0
	for _, secret := range []string{c.Creds, c.NKey, c.User, c.Token} {
		if secret != "" {
			ways++
		}
	}
	if ways > 1 {
		errs = append(errs, errors.New("creds, nkey, user and token each authenticate; give only one"))
	}
	return errors.Join(errs...)
}
