//go:build unix

package test

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// This file stands in for a kubelet, and runs the pods that a real control plane has made as plain processes.
// It changes three things in a pod's command, variables and files: a mount's path becomes a directory,
// 0.0.0.0 a loopback address of the pod's own, and a service's name an address.

type pod struct {
	Metadata struct {
		Name   string
		Labels map[string]string
	}
	Spec podSpec

	ip      string
	process *rig.Process
}

type podSpec struct {
	Hostname, Subdomain string
	Containers          []struct {
		Command, Args []string
		Env           []variable
		Mounts        []struct {
			Name string
			Path string `yaml:"mountPath"`
		} `yaml:"volumeMounts"`
		Liveness  *httpProbe `yaml:"livenessProbe"`
		Readiness *httpProbe `yaml:"readinessProbe"`
		Ports     []struct {
			Name   string
			Number string `yaml:"containerPort"`
		}
	}
	Volumes []volume
}

type httpProbe struct {
	Get struct{ Path, Port string } `yaml:"httpGet"`
}

type variable struct {
	Name, Value string
	From        struct {
		Secret struct{ Name, Key string } `yaml:"secretKeyRef"`
		Field  struct {
			Path string `yaml:"fieldPath"`
		} `yaml:"fieldRef"`
	} `yaml:"valueFrom"`
}

type volume struct {
	Name   string
	Secret struct {
		Name string `yaml:"secretName"`
	}
	ConfigMap struct{ Name string } `yaml:"configMap"`
	Claim     struct {
		Name string `yaml:"claimName"`
	} `yaml:"persistentVolumeClaim"`
}

// kubernetes is one namespace of a control plane.
type kubernetes struct {
	t                 *testing.T
	config, namespace string
	claims            string   // a directory
	hosts             []string // names, each followed by its address
}

// startControlPlane returns the path of a kubeconfig.
func startControlPlane(t *testing.T) string {
	addresses, files := testkit.Must(rig.FreeAddresses(t.Context(), 3)), certificate(t)
	store, peers, api, cert, key := "http://"+addresses[0], "http://"+addresses[1], addresses[2], files[3], files[5]
	start(t, tool(t, "etcd --data-dir", t.TempDir(), "--listen-client-urls", store, "--advertise-client-urls", store,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers))
	start(t, tool(t, "kube-apiserver --bind-address=127.0.0.1 --advertise-address=127.0.0.1",
		"--endpoint-reconciler-type=none", "--secure-port", strings.TrimPrefix(api, "127.0.0.1:"), "--etcd-servers", store,
		"--tls-cert-file", cert, "--tls-private-key-file", key, "--service-account-issuer=test",
		"--service-account-key-file", cert, "--service-account-signing-key-file", key,
		"--token-auth-file", writeFile(t, "tokens", secret+",admin,1,system:masters\n")))
	config := writeFile(t, "kubeconfig", fmt.Sprintf(`{"apiVersion": "v1", "kind": "Config", "current-context": "c",
		"clusters": [{"name": "c", "cluster": {"server": "https://%s", "certificate-authority": %q}}],
		"users": [{"name": "u", "user": {"token": %q}}],
		"contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}]}`, api, cert, secret))
	testkit.Eventually(t, func() error { return tool(t, "kubectl get --raw /readyz --kubeconfig", config).Run() })
	start(t, tool(t, "kube-controller-manager --leader-elect=false --secure-port=0 --kubeconfig", config,
		"--controllers=serviceaccount,deployment,replicaset,statefulset,job,horizontalpodautoscaling,garbagecollector"))
	return config
}

// restrictedNamespace creates one, and checks that it refuses an ordinary pod.
func restrictedNamespace(t *testing.T, config, name string) *kubernetes {
	k := &kubernetes{t: t, config: config, namespace: name, claims: t.TempDir()}
	k.run("kubectl create namespace " + name)
	k.run("kubectl label namespace " + name + " pod-security.kubernetes.io/enforce=restricted")
	testkit.Eventually(t, func() error { return k.command("kubectl get serviceaccount default").Run() })
	expect(t, k.command("kubectl run ordinary --image=none"), 1, "violates PodSecurity")
	return k
}

func (k *kubernetes) command(line string, args ...string) *exec.Cmd {
	return tool(k.t, line, append(args, "--kubeconfig", k.config, "--namespace", k.namespace)...)
}

func (k *kubernetes) run(line string, args ...string) string {
	k.t.Helper()
	return expect(k.t, k.command(line, args...), 0)
}

func list[T any](k *kubernetes, what string) []T {
	var listed struct{ Items []T }
	testkit.Check(k.t, yaml.Unmarshal([]byte(k.run("kubectl get -o yaml "+what)), &listed))
	return listed.Items
}

// data returns what a Secret or a ConfigMap holds.
func (k *kubernetes) data(kind, name string) map[string]string {
	data := list[object](k, kind+" --field-selector metadata.name="+name)[0].Data
	for key, value := range data {
		if kind == "secret" {
			data[key] = string(testkit.Must(base64.StdEncoding.DecodeString(value)))
		}
	}
	return data
}

// pods waits until so many have a label, and gives each an address.
func (k *kubernetes) pods(count int, label string) (pods []*pod) {
	testkit.Eventually(k.t, func() error {
		pods = list[*pod](k, "pods -l "+label)
		return testkit.Want(len(pods) == count, "%d pods with %s, not %d:\n%s",
			count, label, len(pods), k.run("kubectl get events"))
	})
	for _, p := range pods {
		p.ip = fmt.Sprintf("127.%d.%d.%d", 1+rand.IntN(250), rand.IntN(250), 1+rand.IntN(250))
		if p.Spec.Subdomain != "" {
			k.hosts = append(k.hosts, p.Spec.Hostname+"."+p.Spec.Subdomain+":", p.ip+":",
				"//"+p.Spec.Subdomain+":", "//"+p.ip+":")
		}
	}
	return pods
}

// exec prepares a command as it would run in a pod. With no words, that is the pod's own.
func (k *kubernetes) exec(p *pod, words ...string) *exec.Cmd {
	c, files := p.Spec.Containers[0], map[string]string{}
	changes := append([]string{"0.0.0.0", p.ip}, k.hosts...)
	for _, mount := range c.Mounts {
		v := p.Spec.Volumes[slices.IndexFunc(p.Spec.Volumes, func(v volume) bool { return v.Name == mount.Name })]
		dir, data := k.t.TempDir(), map[string]string{}
		switch {
		case v.Claim.Name != "":
			dir = filepath.Join(k.claims, v.Claim.Name)
			testkit.Check(k.t, os.MkdirAll(dir, 0o700))
		case v.Secret.Name != "":
			data = k.data("secret", v.Secret.Name)
		default:
			data = k.data("configmap", v.ConfigMap.Name)
		}
		for name, text := range data {
			files[filepath.Join(dir, name)] = text
		}
		changes = append(changes, mount.Path, dir)
	}
	for path, text := range files {
		testkit.Check(k.t, os.WriteFile(path, []byte(strings.NewReplacer(changes...).Replace(text)), 0o600))
	}
	env := []string{}
	for _, v := range c.Env {
		value := strings.NewReplacer(changes...).Replace(v.Value)
		if from := v.From.Secret; from.Name != "" {
			value = k.data("secret", from.Name)[from.Key]
		} else if v.From.Field.Path == "metadata.name" {
			value = p.Metadata.Name
		}
		env, changes = append(env, v.Name+"="+value), append(changes, "$("+v.Name+")", value)
	}
	if len(words) == 0 {
		entry := append(c.Command, "packworker")[:max(len(c.Command), 1)] // the image's, unless the pod names one
		for _, word := range slices.Concat(entry, c.Args) {
			words = append(words, strings.NewReplacer(changes...).Replace(word))
		}
	}
	cmd := programs.Command(k.t.Context(), words[0], words[1:]...)
	cmd.Env = env
	return cmd
}

// address returns that of a port, which may be given by its name.
func (p *pod) address(port string) string {
	number := ""
	for _, known := range p.Spec.Containers[0].Ports {
		if known.Name == port {
			number = known.Number
		}
	}
	return p.ip + ":" + cmp.Or(number, port)
}

// start runs some pods together, and waits until they pass their probes.
func (k *kubernetes) start(pods []*pod) {
	for _, p := range pods {
		p.process = start(k.t, k.exec(p))
	}
	for _, p := range pods {
		c := p.Spec.Containers[0]
		for _, probe := range []*httpProbe{cmp.Or(c.Liveness, c.Readiness), c.Readiness} {
			awaitPage(k.t, "http://"+p.address(probe.Get.Port)+probe.Get.Path, http.StatusOK)
		}
	}
}

// runJob runs the pod of a component's job to its end, and tells the control plane.
func (k *kubernetes) runJob(component string, says ...string) {
	p := k.pods(1, "app.kubernetes.io/component="+component)[0]
	expect(k.t, k.exec(p), 0, says...)
	k.run("kubectl patch --subresource=status pod "+p.Metadata.Name, "-p", `{"status": {"phase": "Succeeded"}}`)
}
