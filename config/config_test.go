package config_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/config"
)

type settings struct {
	config.Worker
	connection config.Connection
}

func load(t *testing.T, args string, env map[string]string, file string) (settings, error) {
	t.Helper()
	s, flags := settings{Worker: config.DefaultWorker()}, pflag.NewFlagSet("", pflag.ContinueOnError)
	s.AddFlags(flags)
	s.connection.AddFlags(flags)
	path := filepath.Join(t.TempDir(), "fragpack.yaml")
	if err := errors.Join(os.WriteFile(path, []byte(file), 0o600), flags.Parse(strings.Fields(args))); err != nil {
		return s, err
	}
	sources, err := config.Load(flags, func(name string) string { return env[name] }, path)
	s.Named = map[string]bool{}
	for name := range sources {
		s.Named[name] = true
	}
	s.Rules.Complete(func(flag string) bool { return s.Named[flag] })
	return s, errors.Join(err, s.Validate(), s.connection.Validate())
}

func TestFlagsBeatTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	s, err := load(t, "--r 2",
		map[string]string{
			"PACKWORKER_R": "3", "PACKWORKER_POLICY": "next-fit", "NATS_URL": "nats://usual",
			"NATS_CREDS": "a", "PACKWORKER_CREDS": "b",
		},
		"\ufeffversion: 1\r\nr: 4\r\npolicy: best-fit\r\nnoise_dbm: -100\r\nclasses: [3, 7..9]\r\nretention: 7d, "+
			"1GB\r\nhttp: off\r\nnode:\r\n")
	if err != nil {
		t.Fatal(err)
	}
	if s.Rules.R.String() != "2" || s.Rules.Policy != "next-fit" ||
		s.Rules.NoiseDBm != -100 || s.Classes.String() != "3,7..9" ||
		s.Storage.Retention != (config.Retention{Age: 7 * 24 * time.Hour, Size: 1e9}) ||
		s.connection.URL != "nats://usual" || s.connection.Creds != "b" {
		t.Errorf("got %+v", s)
	}
}

func TestErrorsNameTheSettingAndTheFix(t *testing.T) {
	for _, c := range []struct{ args, file, want string }{
		{"--r 1", "", "must be greater than 1; try 1.5"},
		{"--r 1.01", "", "over the limit of 4096; raise r, or narrow min-fragility"},
		{"--min-fragility 5 --max-fragility 4", "", "min-fragility is 5 and max-fragility is 4"},
		{"--policy no-such-fit", "", "choose one of [first-fit next-fit"},
		{"--classify-by hash", "", "use fragility or cell"},
		{"--classify-by cell --r 1.5", "", "so leave r out"},
		{"--classify-by cell --class-count 0", "", "use 1 to 4096"},
		{"--classify-by cell --class-count 4097", "", "use 1 to 4096"},
		{"--classify-by cell --max-bins -1", "", "max-bins is"},
		{"--max-bins 16", "", "needs --classify-by cell"},
		{"", "class-count: 8", "needs --classify-by cell"},
		{"--ttl 60", "", "write it like 90s"},
		{"--ttl -1s", "", "ttl is"},
		{"--noise-dbm nan", "", "noise-dbm is"},
		{"--namespace a.b", "", `namespace is "a.b"; use`},
		{"--node a*", "", `node is "a*"; use`},
		{"--replicas 9", "", "replicas is"},
		{"--retention 10", "", "write an age"},
		{"--max-backlog 1kB", "", "use 16MiB or more"},
		{"--js-domain a.b", "", "js-domain is"},
		{"--context absent", "", "nats context ls"},
		{"--password p", "", "user and password go together"},
		{"", "r: 2\npolcy: next-fit", `fragpack.yaml:2: unknown key "polcy"; the keys are`},
		{"", "r: 0.5", "fragpack.yaml:1: bad value for r"},
		{"", "r: 2\nR: 3", "r is given twice"},
		{"", "version: 2", "this release reads version 1"},
		{"", "- r", "one setting a line"},
	} {
		if _, err := load(t, c.args, nil, c.file); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q with %q gives %v, want %q", c.args, c.file, err, c.want)
		}
	}
}

func TestJoin(t *testing.T) {
	first, _ := load(t, "--r 2 --policy best-fit --retention 1h", nil, "")
	stored := first.Deployment

	silent, _ := load(t, "", nil, "")
	if got, err := silent.Join(stored); err != nil || got != stored {
		t.Errorf("a worker that names nothing gets %+v, %v", got, err)
	}
	resizing, _ := load(t, "--r 2.0 --retention 5MiB", nil, "")
	if got, err := resizing.Join(stored); err != nil || got.Rules != stored.Rules ||
		got.Storage.Retention != (config.Retention{Size: 5 << 20}) {
		t.Errorf("a worker with a new retention gets %+v, %v", got, err)
	}
	other, _ := load(t, "--r 1.5", nil, "")
	if _, err := other.Join(stored); !errors.Is(err, config.ErrMismatch) ||
		!strings.Contains(err.Error(), "r 1.5, but the deployment has r 2") {
		t.Errorf("a worker that names the default r gets %v", err)
	}
}

func TestJoinByCell(t *testing.T) {
	if plain, _ := load(t, "--classify-by cell", nil, ""); plain.Rules != config.DefaultRules(config.ByCell) ||
		plain.Rules.Policy != "least-waste" {
		t.Errorf("the defaults by cell are %+v", plain.Rules)
	}
	first, err := load(t, "--policy first-fit", map[string]string{"PACKWORKER_TTL": "7d"},
		"classify-by: cell\nclass_count: 64\nmax-bins: 8")
	if err != nil || first.Rules.Policy != "first-fit" || first.Rules.TTL != config.Duration(7*24*time.Hour) {
		t.Fatalf("got %+v, %v", first.Rules, err)
	}
	for args, conflict := range map[string]string{
		"": "", "--classify-by cell": "", "--classify-by cell --r inf --max-bins 8 --ttl 168h": "",
		"--classify-by fragility": "classify-by cell", "--classify-by cell --class-count 16": "class-count 64",
		"--classify-by cell --policy least-waste": "policy first-fit", "--ttl 0": "ttl 168h",
	} {
		later, _ := load(t, args, nil, "")
		got, err := later.Join(first.Deployment)
		if got != first.Deployment || (err == nil) != (conflict == "") ||
			(err != nil && !strings.Contains(err.Error(), "has "+conflict)) {
			t.Errorf("%q gets %+v, %v", args, got.Rules, err)
		}
	}
	fromGo := config.DefaultWorker()
	fromGo.Rules = config.DefaultRules(config.ByCell)
	if _, err := fromGo.Join(config.DefaultDeployment()); !errors.Is(err, config.ErrMismatch) {
		t.Errorf("a worker by cell joins a deployment by fragility with %v", err)
	}
}

func TestAContextFillsInWhatNothingElseGives(t *testing.T) {
	home := t.TempDir()
	write := func(name, content string) {
		path := filepath.Join(home, ".config", "nats", "context", name+".json")
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700),
			os.WriteFile(path, []byte(content), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	write("hub", `{"url": "nats://hub", "user": "u", "password": "p", "ca": "~/ca.pem", "jetstream_domain": "hub"}`)
	write("proxied", `{"socks_proxy": "socks5://proxy"}`)
	write("broken", `{"token": "secret`)
	hub := config.Connection{
		URL: "nats://hub", Namespace: "pack", Context: "hub", JSDomain: "hub", User: "u",
		Password: "p", TLSCA: filepath.Join(home, "ca.pem"),
	}
	otherUser, otherURL := hub, hub
	otherUser.User, otherUser.Password, otherUser.Token, otherURL.URL = "", "", "t", "nats://file"
	for _, c := range []struct {
		args, file string
		want       config.Connection
	}{
		{"--context hub", "", hub},
		{"--context hub", "nats-url: nats://file\ncreds: file.creds", hub},
		{"", "context: hub\nnats-url: nats://file", otherURL},
		{"--context hub --token t", "", otherUser},
	} {
		if s, err := load(t, c.args, map[string]string{"HOME": home}, c.file); err != nil || s.connection != c.want {
			t.Errorf("%q and %q give %+v, %v", c.args, c.file, s.connection, err)
		}
	}
	for name, want := range map[string]string{"proxied": "socks_proxy", "broken": "is not the JSON"} {
		if _, err := load(t, "--context "+name, map[string]string{"HOME": home}, ""); err == nil ||
			!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("context %s gives %v", name, err)
		}
	}
}
