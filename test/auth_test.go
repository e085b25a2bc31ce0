//go:build unix

package test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

const secret = "s3cr3t-value"

// certificate returns the flags for a new key, with a certificate that is its own authority.
func certificate(t *testing.T) []string { return certificateUntil(t, time.Now().Add(time.Hour)) }

func certificateUntil(t *testing.T, end time.Time) []string {
	key := testkit.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		NotAfter: end, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
	}
	write := func(kind string, der []byte) string {
		return writeFile(t, "pem", string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	cert := write("CERTIFICATE",
		testkit.Must(x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)))
	return []string{
		"--tls-ca", cert, "--tls-cert", cert, "--tls-key",
		write("PRIVATE KEY", testkit.Must(x509.MarshalPKCS8PrivateKey(key))),
	}
}

// operatorMode returns a server's configuration, and a credentials file that it accepts.
func operatorMode(t *testing.T, limit func(*jwt.OperatorLimits)) (conf, creds string) {
	operator, account, system, user := testkit.Must(nkeys.CreateOperator()), testkit.Must(nkeys.CreateAccount()),
		testkit.Must(nkeys.CreateAccount()), testkit.Must(nkeys.CreateUser())
	public := func(pair nkeys.KeyPair) string { return testkit.Must(pair.PublicKey()) }
	claims := jwt.NewAccountClaims(public(account))
	limit(&claims.Limits)
	conf = fmt.Sprintf("operator: %q\nsystem_account: %q\nresolver: MEMORY\nresolver_preload { %[2]s: %q, %s: %q }",
		testkit.Must(jwt.NewOperatorClaims(public(operator)).Encode(operator)),
		public(system), testkit.Must(jwt.NewAccountClaims(public(system)).Encode(operator)),
		public(account), testkit.Must(claims.Encode(operator)))
	file := testkit.Must(jwt.FormatUserConfig(testkit.Must(jwt.NewUserClaims(public(user)).Encode(account)),
		testkit.Must(user.Seed())))
	return conf, writeFile(t, "user.creds", string(file))
}

// everyCommand runs each command that talks to a deployment.
func everyCommand(t *testing.T, args ...string) {
	t.Helper()
	expect(t, command(t, "loadgen", append([]string{"--file", writeFile(t, "one.csv", "w,f\n1,4\n")}, args...)...),
		0, "0 lost")
	for _, line := range []string{"packworker status", "packworker verify", "packworker tail --from-start --count 1"} {
		expect(t, command(t, line, args...), 0)
	}
	expect(t, command(t, "packworker lookup nobody", args...), 1, "no live item")
}

func TestTheEmbeddedBusDemandsItsCredentials(t *testing.T) {
	t.Parallel()
	seed := string(testkit.Must(testkit.Must(nkeys.CreateUser()).Seed()))
	for name, credentials := range map[string][]string{
		"password": {"--user", "u", "--password", secret}, "token": {"--token", secret},
		"nkey": {"--nkey", writeFile(t, "user.nk", seed)}, "mutual TLS": certificate(t),
		"user alone": {"--user", secret}, "TLS first": append(certificate(t), "--tls-first"),
	} {
		t.Run(name, func(t *testing.T) {
			first := startAlone(t, append(credentials, "--log-level=debug")...)
			args := append([]string{"--nats-url", first.URL}, credentials...)
			second := startWorker(t, append(args, "--log-level=debug")...)
			everyCommand(t, args...)
			if name == "mutual TLS" {
				args = args[:4] // trusts the server, and shows no certificate
			} else {
				args = args[:2]
			}
			expect(t, command(t, "packworker status", args...), 1, "connect to")
			if logs := first.Stderr.String() + second.Stderr.String(); strings.Contains(logs, secret) ||
				strings.Contains(logs, seed) {
				t.Errorf("a secret is in the logs:\n%s", logs)
			}
		})
	}
}

func TestTheHabitsOfTheNATSCommand(t *testing.T) {
	t.Parallel()
	files := certificate(t)
	url := startCluster(t, 1, fmt.Sprintf("authorization { token: %q }\ntls { cert_file: %q, key_file: %q, "+
		"handshake_first: true }", secret, files[3], files[5])).URL
	home := t.TempDir()
	testkit.Check(t, os.MkdirAll(filepath.Join(home, "nats", "context"), 0o700))
	saved := fmt.Sprintf(`{"description": "", "url": %q, "token": %q, "user": "", "ca": %q, "tls_first": true, "color_scheme": ""}`, url, secret, files[1])
	testkit.Check(t, os.WriteFile(filepath.Join(home, "nats", "context", "prod.json"), []byte(saved), 0o600))
	startWorker(t, "--context", filepath.Join(home, "nats", "context", "prod.json"))
	status := func(line string, variables ...string) *exec.Cmd {
		cmd := command(t, "packworker status "+line)
		cmd.Env = append(append(cmd.Env, variables...), "XDG_CONFIG_HOME="+home)
		return cmd
	}
	expect(t, status("--context prod"), 0, "workers")
	expect(t, status("", "NATS_CONTEXT=prod"), 0, "workers")
	expect(t, status("--context prod --token wrong"), 1, "Authorization")
	expect(t, status("--tls-first", "NATS_URL="+url, "NATS_USER="+secret, "NATS_CA="+files[1]), 0, "workers")
}

func TestACredentialsFile(t *testing.T) {
	t.Parallel()
	conf, creds := operatorMode(t, func(limits *jwt.OperatorLimits) { limits.DiskStorage = jwt.NoLimit })
	args := []string{"--nats-url", startCluster(t, 1, conf).URL, "--creds", creds}
	startWorker(t, args...)
	everyCommand(t, args...)
}

func TestSecretsInAURLStayOutOfMessages(t *testing.T) {
	t.Parallel()
	server := startAlone(t, "--user", "u", "--password", secret)
	host, closed := strings.TrimPrefix(server.URL, "nats://"), testkit.Must(rig.FreeAddresses(t.Context(), 1))[0]
	said := []*rig.Process{startWorker(t, "--nats-url", "nats://u:"+secret+"@"+host)}
	for _, url := range []string{
		"nats://x:" + secret + "@" + host, "nats://" + secret + "@" + closed, "nats://u:" + secret + "%zz@" + closed,
	} {
		p := start(t, command(t, "packworker status --nats-url", url))
		said = append(said, p)
		if p.Wait().ExitCode() != 1 {
			t.Errorf("%s gives %s", url, p.Wait())
		}
	}
	for _, p := range said {
		if text := p.Stderr.String(); text == "" || strings.Contains(text, secret) {
			t.Errorf("it says %q", text)
		}
	}
}

// guarded is a server that knows the roles of a permissions file.
type guarded struct {
	*rig.Cluster
	t       *testing.T
	denials chan error
}

func startWithRoles(t *testing.T, file string) guarded {
	return guarded{startCluster(t, 1, testkit.Must(rig.Roles(file, secret))), t, make(chan error, 100)}
}

func (g guarded) as(role string, more ...string) []string {
	return slices.Concat([]string{"--nats-url", g.URL, "--user", role,
		"--password", secret, "--inbox-prefix", "_INBOX_" + role}, more)
}

func (g guarded) connect(role string) *nats.Conn {
	conn := testkit.Must(nats.Connect(g.URL, nats.UserInfo(role, secret), nats.CustomInboxPrefix("_INBOX_"+role),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { g.denials <- err })))
	g.t.Cleanup(conn.Close)
	return conn
}

func TestTheLeastPermissions(t *testing.T) {
	t.Parallel()
	c := startWithRoles(t, "../deploy/nats/permissions.conf")
	as, connect, denials := c.as, c.connect, c.denials
	first, producer := startWorker(t, as("worker", "--ttl=1h")...), connect("producer")
	for i := range 2 {
		testkit.Must(producer.Request("pack.arrivals", fmt.Appendf(nil, `{"id":%d,"w":1,"f":4}`, i), testkit.Timeout))
		expect(t, command(t, "packworker tail --from-start --durable d --count 1", as("consumer")...),
			0, fmt.Sprintf(`"id":"%d"`, i))
	}
	expect(t, command(t, "packworker lookup 1", as("consumer")...), 0, "bin 0")

	expect(t, command(t, "packworker tail --with-state --count 2", as("consumer")...), 0, `"kind":"live"`)
	station := testkit.Must(client.New(connect("station"), ""))
	defer station.Close()
	testkit.Must(station.Assign(t.Context(), codec.Request{ID: "u", W: 1, F: 4}))
	testkit.Must(connect("worker").Request("pack.tick", []byte("1 3"), testkit.Timeout))

	// Resizing, a handover, snapshots and trimming are part of a worker's job too.
	startWorker(t, as("worker", "--retention=1s", "--trim-delay=0s")...)
	first.Stop(syscall.SIGTERM)
	testkit.Eventually(t, func() error {
		return testkit.Want(strings.Contains(expect(t, command(t, "packworker verify", as("worker")...), 0),
			"3 older ones were trimmed"), "a trimmed log")
	})
	expect(t, command(t, "loadgen --count 1 --hold 0", as("loadgen")...), 0)
	expect(t, command(t, "packworker lookup 1", as("worker")...), 0)
	expect(t, command(t, "packworker status", as("worker")...), 0)
	if log := c.Nodes[0].Stderr.String(); strings.Contains(log, "Violation") {
		t.Fatalf("something that is needed is denied:\n%s", log)
	}

	for _, forbidden := range [][2]string{
		{"producer", "pack.tick"}, {"producer", "pack.assignments.3"}, {"producer", "pack.class.3"},
		{"producer", "$JS.API.CONSUMER.CREATE.pack_assignments"},
		{"consumer", "pack.arrivals"}, {"consumer", "$JS.API.STREAM.PURGE.pack_assignments"},
		{"consumer", "$KV.pack_state.settings"}, {"consumer", "$KV.pack_cursors.sink.x"},
		{"sink", "pack.arrivals"}, {"sink", "$KV.pack_cursors.billing"},
		{"station", "pack.arrivals"}, {"station", "$JS.API.CONSUMER.CREATE.pack_assignments"},
		{"station", "pack.owner.3.lookup"},
		{"station", "$JS.API.STREAM.MSG.GET.pack_assignments"}, {"station", "$SRV.PING"},
		{"worker", "$JS.API.STREAM.DELETE.pack_assignments"}, {"worker", "$JS.ACK.pack_assignments.billing.1.1.1.1.1"},
		{"worker", "_INBOX_operator.x"}, {"loadgen", "pack.tick"},
	} {
		testkit.Check(t, connect(forbidden[0]).Publish(forbidden[1], nil))
		select {
		case err := <-denials:
			testkit.Check(t, testkit.Want(errors.Is(err, nats.ErrPermissionViolation), "a denial, not %v", err))
		case <-time.After(testkit.Timeout):
			t.Fatalf("a %s may publish to %s", forbidden[0], forbidden[1])
		}
	}
}

// The fixture is the file that the first release documents.
func TestTheFirstReleasesPermissionsStillDo(t *testing.T) {
	t.Parallel()
	conf := string(testkit.Must(os.ReadFile("testdata/permissions-v1.conf")))
	conf = strings.Replace(conf, "users: [", `users: [{user: both, password: $WORKER_PASSWORD, permissions: $BOTH}`, 1)
	consumer := conf[strings.Index(conf, "CONSUMER = {"):strings.Index(conf, "# These also suffice")]
	both := strings.NewReplacer("CONSUMER =", "BOTH =", "publish: [", `publish: ["pack.arrivals",`,
		"_INBOX_consumer", "_INBOX_both").Replace(consumer)
	c := startWithRoles(t, writeFile(t, "roles.conf", both+conf))

	w := startWorker(t, c.as("worker")...)
	await(t, w, &w.Stderr, "this worker offers no ask; it must be allowed to publish to pack.arrivals")
	expect(t, command(t, "packworker status", c.as("worker")...), 0, "no ask",
		"must be allowed to publish to pack.arrivals")
	for role, allowed := range map[string]bool{"both": true, "consumer": false, "producer": false} {
		caller := testkit.Must(client.New(c.connect(role), ""))
		e, err := caller.Assign(t.Context(), codec.Request{ID: role, W: 1, F: 4})
		if (e.Kind == codec.Assigned) != allowed || errors.Is(err, nats.ErrPermissionViolation) == allowed {
			t.Errorf("a client that is a %s gets %+v, %v", role, e, err)
		}
		caller.Close()
	}
	expect(t, command(t, "packworker tail --with-state --count 1", c.as("consumer")...),
		0, `{"kind":"live","seq":1,"id":"both"`)
}

func TestAStationWaitsForAWorker(t *testing.T) {
	t.Parallel()
	c := startWithRoles(t, "../deploy/nats/permissions.conf")
	station := testkit.Must(client.New(c.connect("station"), ""))
	defer station.Close()
	answer := make(chan error)
	go func() {
		_, err := station.Assign(t.Context(), codec.Request{ID: "u", W: 1, F: 4})
		answer <- err
	}()
	if err := <-c.denials; !strings.Contains(err.Error(), "pack_assignments") {
		t.Errorf("it should have tried to do without one, but was denied with %v", err)
	}
	startWorker(t, c.as("worker")...)
	testkit.Check(t, <-answer)
}
