//go:build unix

package test

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/testkit"
)

// These tests only render the chart. Those in kubernetes_test.go run it.

const chart = "../deploy/helm"

func tool(t *testing.T, line string, args ...string) *exec.Cmd {
	words := strings.Fields(line)
	return exec.CommandContext(t.Context(), needs(t, words[0]), append(words[1:], args...)...)
}

// object is as much of a Kubernetes object as the tests read.
type object struct {
	Kind     string
	Metadata struct{ Name string }
	Data     map[string]string
	Spec     yaml.Node
}

func specOf[T any](t *testing.T, o object) (spec T) {
	testkit.Check(t, o.Spec.Decode(&spec))
	return spec
}

// render returns a release's objects, by their kind and name.
func render(t *testing.T, flags string) map[string]object {
	objects := map[string]object{}
	text := expect(t, tool(t, "helm template fragpack "+chart+" "+flags), 0)
	for documents := yaml.NewDecoder(strings.NewReader(text)); ; {
		var o object
		err := documents.Decode(&o)
		if errors.Is(err, io.EOF) {
			return objects
		}
		testkit.Check(t, err)
		objects[o.Kind+"/"+o.Metadata.Name] = o
	}
}

func TestTheChartSaysWhatIsWrongWithItsValues(t *testing.T) {
	t.Parallel()
	const bus, mobile = "nats.url=nats://nats,", "nats.url=nats://nats,rules.mobile=true,"
	for values, want := range map[string]string{
		bus:                             "choose how to classify",
		bus + "rules.mobile=false":      "choose how to classify",
		"rules.mobile=true":             "set either nats.url",
		mobile + "rules.maxBins=16":     "maxBins",
		mobile + "rules.ttl=60":         "ttl",
		mobile + "rules.r=2":            "rules.r does not go with",
		mobile + "sink.enabled=true":    "sink.postgresSecret",
		mobile + "backup.enabled=true":  "backup.claim",
		mobile + "worker.classes=0..14": "no pool has class 15",
		mobile + "worker.classes=1-3":   "classes",

		mobile + "worker.partitioner=false":                                 "some pool must have `partitioner: true`",
		mobile + "pools[0].name=a,pools[1].name=a":                          "two pools",
		bus + "rules.classify-by=fragility,rules.policy=spread,image.tag=1": "spread does not go with",
		bus + "rules.classify-by=cell,rules.drop-louder=true":               "needs rules.mobile",
		bus + "rules.classify-by=fragility,rules.max-bins=4":                "rules.max-bins does not go with",
		bus + "rules.classify-by=fragility,worker.autoscaling.enabled=true": "set classesInUse",
	} {
		expect(t, tool(t, "helm template "+chart, "--set", values), 1, want)
	}
}

func TestTheChartsAutoscalersStopAtTheirClasses(t *testing.T) {
	t.Parallel()
	const radio = "-f " + chart + "/examples/radio.yaml "
	for flags, want := range map[string]int{
		radio: 16, radio + "--set rules.class-count=5": 5, radio + "--set rules.class-count=1": 2,
		radio + "--set rules.class-count=4096,worker.autoscaling.metric=utilization": 16,
		"-f " + chart + "/examples/pools.yaml":                                       16, // -71 to -56
	} {
		objects := render(t, flags)
		scaler := objects["HorizontalPodAutoscaler/fragpack-all"]
		if scaler.Kind == "" {
			scaler = objects["HorizontalPodAutoscaler/fragpack-weak"]
		}
		if got := specOf[struct {
			Most int `yaml:"maxReplicas"`
		}](t, scaler).Most; got != want {
			t.Errorf("with %s, there are up to %d workers, not %d", flags, got, want)
		}
	}
}

func TestAWorkerTakesTheChartsArguments(t *testing.T) {
	t.Parallel()
	values := writeFile(t, "values.yaml", `
rules: {classify-by: fragility, r: 1.25, max-live-items: 5000000, min-fragility: 1e-20, noise-dbm: -110.5, ttl: 7d}
storage: {replicas: 1, retention: "1h,1GiB"}
nats: {url: nats://nats}
pools: [{name: a, classes: 3, replicas: 0, resources: {limits: {memory: 1.5G}}}]`)
	deployment := specOf[struct {
		Replicas *int
		Template struct{ Spec podSpec }
	}](t, render(t, "-f "+values)["Deployment/fragpack-a"])
	container := deployment.Template.Spec.Containers[0]
	if *deployment.Replicas != 0 || !slices.Contains(container.Env, variable{Name: "GOMEMLIMIT", Value: "1200000000"}) {
		t.Errorf("the pool has %d replicas, and the variables %+v", *deployment.Replicas, container.Env)
	}
	url := startAlone(t, append(container.Args[1:], "--http=off")...).URL
	expect(t, command(t, "packworker rules -o json --nats-url", url), 0,
		`"r":"1.25"`, `"max_live_items":5000000`, `"min_fragility":1e-20`, `"noise_dbm":-110.5`)
}

func TestTheChartsSchemaHasEveryRule(t *testing.T) {
	schema := parse[struct {
		Properties struct {
			Rules struct {
				Properties map[string]struct{ Enum []fit.Policy }
			}
		}
	}](t, string(testkit.Must(os.ReadFile(chart+"/values.schema.json")))).Properties.Rules.Properties
	var rules []string
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	new(config.Rules).AddFlags(flags)
	flags.VisitAll(func(f *pflag.Flag) { rules = append(rules, f.Name) })
	got := fmt.Sprint(slices.Sorted(maps.Keys(schema)), slices.Sorted(slices.Values(schema["policy"].Enum)))
	if want := fmt.Sprint(rules, slices.Sorted(slices.Values(fit.Policies()))); got != want {
		t.Errorf("the schema has %s, not %s", got, want)
	}
}

func TestTheAlertsFire(t *testing.T) {
	t.Parallel()
	expect(t, tool(t, "promtool test rules ../deploy/alerts_test.yaml"), 0, "SUCCESS")
	rules := render(t, "-f "+chart+"/examples/radio.yaml")["PrometheusRule/fragpack"]
	expect(t, tool(t, "promtool check rules", writeFile(t, "rules.yaml", string(testkit.Must(yaml.Marshal(&rules.Spec))))),
		0, "SUCCESS")
}
