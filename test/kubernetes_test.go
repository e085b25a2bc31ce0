//go:build unix

package test

import (
	"flag"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go"
	"go.yaml.in/yaml/v3"

	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/loadgen"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

var withKubernetes = flag.Bool("kubernetes", false, "install the chart on a real control plane, and run its pods")

func TestKubernetes(t *testing.T) {
	if !*withKubernetes {
		t.Skip("scripts/check-chart installs what this needs")
	}
	config := startControlPlane(t)
	t.Run("trial", func(t *testing.T) { testTheTrial(t, restrictedNamespace(t, config, "trial")) })
	t.Run("production", func(t *testing.T) { testProduction(t, restrictedNamespace(t, config, "production")) })
}

// expectPools checks that the classes up to some number have owners in one pool, and the rest in another.
func (k *kubernetes) expectPools(p *pod, lower string, upTo int, upper string) {
	report := parse[status.Report](k.t, expect(k.t, k.exec(p, "packworker", "status", "-o", "json"), 0))
	pools := map[string]bool{}
	for _, c := range report.Classes {
		pool := lower
		if c.Class > upTo {
			pool = upper
		}
		pools[pool] = true
		if !strings.Contains(c.Owner, "-"+pool+"-") {
			k.t.Errorf("class %d is with %q", c.Class, c.Owner)
		}
	}
	testkit.Check(k.t, testkit.Want(len(pools) == 2, "classes in two pools, not %v", pools))
}

func testTheTrial(t *testing.T, k *kubernetes) {
	install := "helm upgrade --install try " + chart + " -f " + chart + "/examples/pools.yaml " +
		"--set nats.url=,trialNats.enabled=true"
	k.run(install)
	token := k.data("secret", "try-fragpack-trial")["token"]
	k.run(install)
	if k.data("secret", "try-fragpack-trial")["token"] != token {
		t.Error("an upgrade has changed the token")
	}
	servers, workers := k.pods(3, "app.kubernetes.io/component=nats"), k.pods(2+3, "app.kubernetes.io/component=worker")
	k.start(append(workers, servers...)) // the workers first
	expect(t, k.exec(workers[0], "loadgen", "--rate=2k/s", "--duration=3s"), 0, "0 lost")
	expect(t, k.exec(workers[0], "packworker", "verify"), 0, "0 violations")
	k.expectPools(workers[0], "weak", -56, "strong")
}

// operatorKinds has the API server accept the Prometheus operator's objects. It does not check their fields.
func (k *kubernetes) operatorKinds() {
	for _, kind := range []string{"ServiceMonitor", "PrometheusRule"} {
		name := strings.ToLower(kind) + "s.monitoring.coreos.com"
		k.run("kubectl create -f", writeFile(k.t, "kind.yaml", fmt.Sprintf(`
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: %s}
spec:
  group: monitoring.coreos.com
  scope: Namespaced
  names: {kind: %s, plural: %ss}
  versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}}]`,
			name, kind, strings.ToLower(kind))))
		k.run("kubectl wait --for condition=established crd/" + name)
	}
}

func testProduction(t *testing.T, k *kubernetes) {
	tls, db := certificate(t), startDatabase(t)
	cert, key := tls[3], tls[5]
	conf := testkit.Must(rig.Roles("../deploy/nats/permissions.conf", secret)) +
		fmt.Sprintf("tls { cert_file: %q, key_file: %q, ca_file: %[1]q, verify: true }", cert, key)
	roles := guarded{Cluster: startCluster(t, 3, conf)}
	k.hosts = []string{"//nats:4222", "//" + startBalancer(t, roles.Cluster)}
	for _, role := range []string{"worker", "sink", "backup", "restore"} {
		k.run("kubectl create secret generic nats-"+role, "--from-literal=username="+role, "--from-literal=password="+secret)
	}
	k.run("kubectl create secret generic postgres --from-literal=uri=" + db.url)
	k.run("kubectl create secret generic tls",
		"--from-file=ca.crt="+cert, "--from-file=tls.crt="+cert, "--from-file=tls.key="+key)
	k.operatorKinds()
	values := " " + chart + " -f " + chart + "/examples/radio.yaml -f " + writeFile(t, "values.yaml", `
nats: {tls: {caSecret: tls, clientSecret: tls}}
pools:
  - {name: low, classes: ..7}
  - {name: high, classes: 8.., autoscaling: {metric: utilization, minReplicas: 1}}`)
	const pods = 2 + 1 + 1 // with the sink
	k.run("helm install radio" + values)
	running := k.pods(pods, "app.kubernetes.io/instance=radio")
	k.start(running)
	prometheus := k.startPrometheus(running)

	load := parse[loadgen.Report](t, expect(t,
		command(t, "loadgen -o json --rate 2k/s --duration 8s --cells 400 --drift 3",
			append(roles.as("loadgen"), tls...)...), 0))
	station := testkit.Must(nats.Connect(roles.URL, nats.UserInfo("station", secret),
		nats.CustomInboxPrefix("_INBOX_station.north"), nats.ClientCert(cert, key), nats.RootCAs(cert)))
	defer station.Close()
	testkit.Must(station.Request("pack.ask", []byte(`{"id":"u7","cell":"north","w":1,"f":4}`), testkit.Timeout))
	expect(t, k.exec(running[0], "packworker", "verify"), 0, "0 violations")
	k.expectPools(running[0], "low", 7, "high")
	db.await("SELECT count(*) FROM events WHERE cause IS NULL", fmt.Sprint(load.Answered+1))
	k.checkDashboardAndAlerts(prometheus)

	k.run("kubectl create job now --from=cronjob/radio-fragpack-backup")
	k.runJob("backup", "saved")
	for _, p := range running {
		if !p.process.Stop(syscall.SIGTERM).Success() {
			t.Errorf("%s ends with %s", p.Metadata.Name, p.process.Wait())
		}
	}
	k.run("helm uninstall radio")
	expect(t, command(t, "packworker remove --yes", append(roles.as("restore"), tls...)...), 0)
	file := testkit.Must(os.ReadDir(filepath.Join(k.claims, "backups")))[0].Name()
	installing := start(t, k.command("helm install again"+values+" --set restore.file="+file))
	k.runJob("restore", "with --replicas 3")
	testkit.Check(t, testkit.Want(installing.Wait().Success(), "helm to finish, not %s", &installing.Stderr))
	running = k.pods(pods, "app.kubernetes.io/instance=again,app.kubernetes.io/component!=restore")
	k.start(running)
	expect(t, k.exec(running[0], "packworker", "lookup", "u7"), 0, "north")
	for _, node := range roles.Nodes {
		if log := node.Stderr.String(); strings.Contains(log, "Violation") {
			t.Errorf("something that is needed is denied:\n%s", log)
		}
	}
}

// startPrometheus does the operator's work: it scrapes the pods that the ServiceMonitors lead to, and loads the alerts.
func (k *kubernetes) startPrometheus(running []*pod) (api string) {
	type labels map[string]string
	selector := func(l labels) (text string) {
		for key, value := range l {
			text += "," + key + "=" + value
		}
		return text[1:]
	}
	rules := testkit.Must(yaml.Marshal(&list[object](k, "prometheusrules")[0].Spec))
	conf := fmt.Sprintf("global: {scrape_interval: 2s, evaluation_interval: 2s}\nrule_files: [%q]\nscrape_configs:\n",
		writeFile(k.t, "rules.yaml", string(rules)))
	for _, o := range list[object](k, "servicemonitors") {
		monitor := specOf[struct {
			Selector struct {
				Labels labels `yaml:"matchLabels"`
			}
			Endpoints []struct {
				Port        string
				Relabelings []struct{ Replacement string }
			}
		}](k.t, o)
		service := specOf[struct{ Selector labels }](k.t,
			list[object](k, "services -l "+selector(monitor.Selector.Labels))[0])
		var targets []string
		for _, selected := range list[pod](k, "pods -l "+selector(service.Selector)) {
			i := slices.IndexFunc(running, func(p *pod) bool { return p.Metadata.Name == selected.Metadata.Name })
			targets = append(targets, fmt.Sprintf("%q", running[i].address(monitor.Endpoints[0].Port)))
		}
		conf += fmt.Sprintf("- {job_name: %q, static_configs: [{targets: [%s]}]}\n",
			monitor.Endpoints[0].Relabelings[0].Replacement, strings.Join(targets, ", "))
	}
	address := testkit.Must(rig.FreeAddresses(k.t.Context(), 1))[0]
	start(k.t, tool(k.t, "prometheus --web.listen-address", address, "--storage.tsdb.path", k.t.TempDir(),
		"--config.file", writeFile(k.t, "prometheus.yaml", conf)))
	api = "http://" + address + "/api/v1/"
	awaitPage(k.t, api+"query?query="+url.QueryEscape("sum(up)"), 200, fmt.Sprintf(`"%d"`, len(running)))
	return api
}

func (k *kubernetes) checkDashboardAndAlerts(api string) {
	const job = "production/radio-fragpack"
	dashboard := parse[struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}](k.t, k.data("configmap", "radio-fragpack-dashboard")["fragpack.json"])
	awaitPage(k.t, api+"label/job/values?match[]=fragpack_utilization", 200, `["`+job+`"]`)
	queries := 0
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			query := strings.NewReplacer("$job", job, "$__rate_interval", "5m").Replace(target.Expr)
			if answer := awaitPage(k.t, api+"query?query="+url.QueryEscape(query), 200, `"value"`); strings.Contains(answer, "NaN") {
				k.t.Errorf("%s gives %s", query, answer)
			}
			queries++
		}
	}
	testkit.Eventually(k.t, func() error {
		_, rules := get(k.t, api+"rules")
		count := strings.Count(rules, `"type":"alerting"`)
		k.t.Logf("%d queries of the dashboard gave values, and %d alerts are loaded", queries, count)
		return testkit.Want(min(queries, count) > 0 && strings.Count(rules, `"health":"ok"`) == count &&
			strings.Count(rules, `"state":"inactive"`) == count, "sound and quiet alerts, not %s", rules)
	})
}
