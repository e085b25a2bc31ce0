package dial

import (
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/config"
)

// credentials returns options under which each new connection reads the files again.
func (c *Conn) credentials(from config.Connection) (options []nats.Option, err error) {
	switch {
	case from.Creds != "":
		options = append(options, nats.UserCredentials(from.Creds))
	case from.NKey != "":
		option, err := nats.NkeyOptionFromSeed(from.NKey)
		if err != nil {
			return nil, fmt.Errorf("read the nkey file: %w", err)
		}
		options = append(options, option, c.rereadPublicKey(from.NKey))
	case from.User != "" && from.Password == "": // as the nats command has it
		options = append(options, nats.Token(from.User))
	case from.User != "":
		options = append(options, nats.UserInfo(from.User, from.Password))
	case from.Token != "":
		options = append(options, nats.Token(from.Token))
	}
	if from.InboxPrefix != "" {
		options = append(options, nats.CustomInboxPrefix(from.InboxPrefix))
	}
	if from.TLSCert != "" {
		options = append(options, nats.ClientCert(from.TLSCert, from.TLSKey))
	}
	if from.TLSFirst {
		options = append(options, nats.TLSHandshakeFirst())
	}
	if from.TLSCA != "" {
		options = append(options, nats.RootCAs(from.TLSCA))
	}
	return options, nil
}

// rereadPublicKey makes up for the library, which signs with a seed file's present key but names its first.
// The choice of a server is its one hook that runs before each try, and under the connection's lock.
func (c *Conn) rereadPublicKey(seedFile string) nats.Option {
	return nats.ReconnectToServer(func([]nats.Server, nats.ServerInfo) (*nats.Server, time.Duration) {
		var now nats.Options
		option, err := nats.NkeyOptionFromSeed(seedFile)
		if conn := c.opened.Load(); conn != nil && err == nil && option(&now) == nil {
			conn.Opts.Nkey = now.Nkey
		}
		return nil, 0 // which leaves the choice to the library
	})
}
