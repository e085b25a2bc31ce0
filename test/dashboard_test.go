//go:build unix

package test

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/fragpack/fragpack/internal/testkit"
)

var screenshots = flag.String("screenshots", "", "save pictures of the dashboard in this directory")

func get(t *testing.T, url string) (status int, body string) {
	t.Helper()
	response, err := http.DefaultClient.Do(testkit.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)))
	if err != nil { // the server may be starting
		return 0, err.Error()
	}
	defer response.Body.Close()
	return response.StatusCode, string(testkit.Must(io.ReadAll(response.Body)))
}

func awaitPage(t *testing.T, url string, status int, texts ...string) (body string) {
	t.Helper()
	if len(texts) == 0 {
		texts = []string{""}
	}
	for _, text := range texts {
		testkit.Eventually(t, func() error {
			var got int
			got, body = get(t, url)
			return testkit.Want(got == status && strings.Contains(body, text), "%d and %q from %s, not %d and\n%s",
				status, text, url, got, body)
		})
	}
	return body
}

func TestProbesAndMetrics(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, "")
	w := startWorker(t, "--nats-url", c.URL, "--classes=..3")
	testkit.At(t, c.URL).Send(`[{"id":"private","cell":"private","w":1,"f":4},{"id":"private","w":5,"f":4},{"id":"waits","w":1,"f":9}]`)
	expect(t, command(t, "packworker tail --durable d --until now --nats-url", c.URL), 0)
	metrics := awaitPage(t, w.Dashboard+"metrics", 200, "fragpack_consumer_lag_seconds{",
		`fragpack_requests_total{kind="assigned"} 1`,
		`fragpack_rejections_total{reason="infeasible"} 1`, `fragpack_live_items{class="3"} 1`,
		`fragpack_bins{class="3"} 1`, `fragpack_lower_bound_bins{class="3"} 0.25`, `fragpack_commit_seconds_count 2`,
		`fragpack_lag_requests{class="5"} 1`, "fragpack_unserved_duties 1", "fragpack_owner_changes_total 3",
		"fragpack_wait_seconds_count 2", "fragpack_utilization 0", "fragpack_refusing_calls 0")
	if strings.Contains(metrics, "private") {
		t.Error("a label holds an id or a cell")
	}
	for _, name := range regexp.MustCompile(`fragpack_\w+`).FindAllString(string(testkit.Must(os.ReadFile("../deploy/alerts.yaml"))), -1) {
		if !strings.Contains(metrics, "# TYPE "+name+" ") {
			t.Errorf("an alert uses %s, which is not exported", name)
		}
	}
	await(t, w, &w.Stderr, `"unserved":["5"]`)
	awaitPage(t, w.Dashboard+"readyz", 200, "ok")
	awaitPage(t, w.Dashboard+"debug/pprof/", 404, "not found")
	c.Kill()
	awaitPage(t, w.Dashboard+"readyz", 503, "connection")
	awaitPage(t, w.Dashboard+"healthz", 200, "ok")
	awaitPage(t, startAlone(t, "--pprof").Dashboard+"debug/pprof/", 200, "goroutine")
}

// browser is one tab of headless Chromium.
type browser struct {
	t   *testing.T
	tab context.Context //nolint:containedctx // That is chromedp's handle.
}

func openBrowser(t *testing.T, url string) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(needs(t, "chromium", "chromium-browser", "google-chrome")),
		chromedp.WindowSize(1280, 1000), chromedp.WSURLReadTimeout(testkit.Timeout), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	allocator, closeBrowser := chromedp.NewExecAllocator(context.Background(), options...)
	tab, closeTab := chromedp.NewContext(allocator)
	t.Cleanup(closeBrowser)
	t.Cleanup(closeTab)
	testkit.Check(t, chromedp.Do(tab, chromedp.Navigate(url)))
	return browser{t, tab}
}

// await waits until a script's value, as a string, holds some text.
func (b browser) await(script, text string) {
	b.t.Helper()
	testkit.Eventually(b.t, func() error {
		got, err := chromedp.Run(b.tab, chromedp.Evaluate[string]("String("+script+")"))
		if err != nil {
			return err
		}
		return testkit.Want(strings.Contains(got, text), "%q from %s, not %q", text, script, got)
	})
}

func (b browser) do(step chromedp.Action[chromedp.Void]) {
	testkit.Check(b.t, chromedp.Do(b.tab, step))
}

func (b browser) sees(text string) { b.await("document.body.innerText", text) }

func (b browser) picture(name string) {
	if *screenshots != "" {
		png := testkit.Must(chromedp.Run(b.tab, chromedp.FullScreenshot(100)))
		testkit.Check(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), png, 0o600))
	}
}

func TestTheDashboardInABrowser(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, "")
	// The page comes from a worker that owns none of what it shows.
	viewer := startWorker(t, "--nats-url", c.URL, "--node=viewer", "--classes=99")
	owner := startWorker(t, "--nats-url", c.URL, "--node=owner", "--partitioner=false")
	b := openBrowser(t, viewer.Dashboard)
	b.sees("No request has arrived yet")
	b.picture("empty")

	const hostile = `<img src=x onerror="document.title='run'">&amp;`
	d := testkit.At(t, c.URL)
	d.Send(fmt.Sprintf(`{"id":%q,"cell":%[1]q,"w":9,"f":4}`, hostile))
	for i := range 200 {
		d.Send(fmt.Sprintf(`{"id":%q,"cell":%q,"w":1.7,"f":4}`, fmt.Sprint(hostile, i), hostile))
	}
	b.sees("200 live items")
	expect(t, command(t, "packworker tail --durable billing --from-start --count 1 --nats-url", c.URL), 0)
	b.sees("billing\tdurable\t200 events")
	b.sees("ms for the oldest request")
	b.await(`[...document.querySelectorAll("#workers li:has(meter)")].map((li) => li.firstChild.data)`, "owner,viewer")
	b.sees("1.18 × the lower bound, 85")
	b.sees("3.375 to 5.063\towner\t200\t100")
	b.sees("infeasible id " + hostile + " in cell " + hostile)
	b.await(`document.querySelector("#stacks .item title")?.textContent`, hostile+"0")
	b.await(`document.getElementById("cell").value`, hostile)
	b.await(`[document.title, document.images.length, document.querySelectorAll("#stacks .limit").length < 50]`,
		"fragpack,0,true")
	b.picture("live")

	b.do(chromedp.Click("#next"))
	b.await(`document.getElementById("from").value > 0 && document.querySelector("#stacks .room title").textContent.startsWith("bin " + document.getElementById("from").value)`, "true")
	b.do(chromedp.SendKeys("#cell", "no such"))
	b.sees("have no bin here")

	owner.Stop(os.Interrupt)
	b.sees("Class 3: no worker serves it.")
	b.picture("unserved")
	c.Kill()
	b.sees("Disconnected: the worker has lost its connection")
	viewer.Stop(os.Kill)
	b.sees("Disconnected: this worker does not answer")
	b.picture("disconnected")
}
