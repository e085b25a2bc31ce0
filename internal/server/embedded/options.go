package embedded

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/fragpack/fragpack/config"
)

// ErrSettings means that the settings do not describe a bus that may be started.
var ErrSettings = errors.New("the embedded bus refuses these settings")

// unlimitedStore turns off the server's own quota, which it takes from the free
// space at start. Hitting that would refuse the very writes that let streams be trimmed.
const unlimitedStore = 1 << 60

// syncSteps splits the sync of one interval. The server holds up a stream's
// writes while it syncs, for longer the more has piled up.
const syncSteps = 4

func newOptions(process config.Process, auth config.Connection, cert *certificate) (*server.Options, error) {
	if err := process.Validate(); err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(process.Listen)
	o := &server.Options{
		Host: host, NoSigs: true, JetStream: true, StoreDir: process.DataDir,
		JetStreamMaxStore: unlimitedStore, JetStreamMaxMemory: 64 << 20, DisableJetStreamBanner: true,
		SyncAlways: process.SyncInterval == "always", JetStreamDomain: auth.JSDomain,
	}
	if interval, err := time.ParseDuration(process.SyncInterval); err == nil {
		o.SyncInterval = max(interval/syncSteps, time.Millisecond)
	}
	o.Port, _ = strconv.Atoi(port)
	if o.Port == 0 {
		o.Port = server.RANDOM_PORT
	}
	if host == "" {
		o.Host = "0.0.0.0"
	}
	if err := secure(o, auth, cert); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrSettings, err)
	}
	authenticates := o.Username != "" || o.Authorization != "" || o.Nkeys != nil || o.TLSVerify
	if !authenticates && host != "localhost" && !net.ParseIP(host).IsLoopback() {
		return nil, fmt.Errorf("%w: --listen %s reaches beyond loopback without authentication; "+
			"add --token, --user and --password, --nkey, or --tls-cert, --tls-key and --tls-ca", ErrSettings, process.Listen)
	}
	return o, nil
}

// secure makes the bus demand what a client with the same settings would present.
func secure(o *server.Options, auth config.Connection, cert *certificate) (err error) {
	o.Username, o.Password, o.Authorization = auth.User, auth.Password, auth.Token
	if auth.User != "" && auth.Password == "" {
		o.Username, o.Authorization = "", auth.User
	}
	if auth.Creds != "" {
		return errors.New("a credentials file needs a bus with an operator; name that bus with --nats-url")
	}
	if auth.NKey != "" {
		public, err := publicKey(auth.NKey)
		if err != nil {
			return fmt.Errorf("read the nkey file: %w", err)
		}
		o.Nkeys = []*server.NkeyUser{{Nkey: public}}
	}
	if cert == nil {
		if auth.TLSCA != "" || auth.TLSFirst {
			return errors.New("tls-ca and tls-first need tls-cert and tls-key, for the bus to present")
		}
		return nil
	}
	o.TLS, o.TLSVerify, o.TLSHandshakeFirst = true, cert.files.Verify, auth.TLSFirst
	o.TLSConfig, err = cert.serverConfig()
	return err
}

func publicKey(seedFile string) (string, error) {
	seed, err := os.ReadFile(seedFile)
	if err != nil {
		return "", err
	}
	pair, err := nkeys.ParseDecoratedUserNKey(seed)
	if err != nil {
		return "", err
	}
	return pair.PublicKey()
}
