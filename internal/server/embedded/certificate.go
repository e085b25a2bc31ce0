package embedded

import (
	"crypto/tls"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/fragpack/fragpack/config"
)

// certificate follows the bus's TLS files, so that a renewal needs no restart.
type certificate struct {
	files  server.TLSConfigOpts
	latest atomic.Pointer[tls.Config]
}

// newCertificate returns nil for a bus with no TLS.
func newCertificate(auth config.Connection) *certificate {
	if auth.TLSCert == "" {
		return nil
	}
	return &certificate{files: server.TLSConfigOpts{
		CertFile: auth.TLSCert, KeyFile: auth.TLSKey, CaFile: auth.TLSCA, Verify: auth.TLSCA != "",
	}}
}

// read returns the files' settings. If they do not fit together, as amid a renewal, it returns the last that did.
func (c *certificate) read() (*tls.Config, error) {
	settings, err := server.GenTLSConfig(new(c.files))
	if err == nil {
		c.latest.Store(settings)
	}
	return c.latest.Load(), err
}

// serverConfig returns settings that read the files for each new connection.
func (c *certificate) serverConfig() (*tls.Config, error) {
	first, err := c.read()
	if err != nil {
		return nil, err
	}
	settings := first.Clone()
	settings.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		latest, _ := c.read() // Reload reports the error
		return latest, nil
	}
	return settings, nil
}

func expiryOf(settings *tls.Config) time.Time { return settings.Certificates[0].Leaf.NotAfter }

// Reload reads the TLS files, if there are any, and logs what new connections will get.
func (s *Server) Reload() {
	if s.certificate == nil {
		return
	}
	if settings, err := s.certificate.read(); err != nil {
		s.log.Error("the bus keeps its last certificate", "error", err, "expires", expiryOf(settings))
	} else {
		s.log.Info("the bus has read the certificate again", "expires", expiryOf(settings))
	}
}

// Ready returns an error if no client could connect.
func (s *Server) Ready() error {
	if s.certificate == nil {
		return nil
	}
	if settings, _ := s.certificate.read(); time.Now().After(expiryOf(settings)) {
		return fmt.Errorf("the bus's certificate expired at %s; renew %s",
			expiryOf(settings).Format(time.RFC3339), s.certificate.files.CertFile)
	}
	return nil
}
