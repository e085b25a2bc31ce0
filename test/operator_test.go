//go:build unix

package test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/fragpack/fragpack/internal/testkit"
)

// fillCell gives a cell some users who can share no bin.
func fillCell(d *testkit.Deployment, cell string, users int) {
	for i := range users {
		d.Send(fmt.Sprintf(`{"id":"%s-%d","cell":%q,"w":3,"f":4}`, cell, i, cell))
	}
}

// tabTo presses Tab until the focus is on what a selector matches.
func (b browser) tabTo(selector string) {
	b.t.Helper()
	for range 100 {
		b.do(chromedp.KeyEvent(kb.Tab))
		script := fmt.Sprintf("document.activeElement.matches(%q)", selector)
		if testkit.Must(chromedp.Run(b.tab, chromedp.Evaluate[bool](script))) {
			return
		}
	}
	b.t.Fatalf("the keyboard does not reach %s", selector)
}

func TestAnOperatorWithOnlyAKeyboardInABrowser(t *testing.T) {
	t.Parallel()
	w := startAlone(t, "--mobile", "--max-bins=40")
	d := testkit.At(t, w.URL)
	fillCell(d, "north", 41)
	fillCell(d, "south & 1", 16)
	b := openBrowser(t, w.Dashboard)
	b.sees("Bins in use: 40 of 40. 40 live items; 1 blocked since ")
	b.tabTo("#next")
	b.do(chromedp.KeyEvent(kb.Enter))
	b.sees(" to 39. ")
	b.await(`[document.activeElement.id, document.activeElement.ariaDisabled]`, "next,true")

	b.tabTo("#busiest tr:nth-child(2) a")
	d.Send(`{"op":"release","id":"south & 1-12","cell":"south & 1"}`)
	b.sees("south & 1\t15\t") // the row has been refreshed under the focus
	fillCell(d, "west", 20)
	b.sees("west\t20\t") // which has overtaken it
	b.do(chromedp.KeyEvent(kb.Enter))
	b.sees("Bins in use: 15 of 40.")
	b.tabTo("#bin")
	b.do(chromedp.KeyEvent(kb.ArrowDown))
	b.sees("south & 1-1\t3\t4")
	b.do(chromedp.Reload())
	b.sees("south & 1-1\t3\t4")

	expect(t, command(t, "packworker rules set --max-bins 8 --nats-url", w.URL), 0)
	b.sees("Bins in use: 8 of 8, and 7 closed.")
	b.await(`["free", "closed", "cross"].map((kind) => document.querySelectorAll("#stacks ." + kind).length)`, "0,1,8")
	expect(t, command(t, "packworker status --nats-url", w.URL), 0, "8 of 8, and 7 closed", "counted since 20")
	b.picture("closed")

	b.tabTo("#user")
	b.do(chromedp.KeyEvent(" north-37" + kb.Enter))
	b.sees("It is in bin 37 of north.")
	b.await(`document.querySelector("#users .chosen")?.innerText`, "north-37")
	b.do(chromedp.KeyEvent("x" + kb.Enter))
	b.sees("No live item has this id.")

	b.tabTo("#cell")
	b.do(chromedp.KeyEvent("nowhere"))
	b.sees("This cell has no bin here.")
	b.await(`(location.hash = "cell=north", document.getElementById("cell").value)`, "north")

	b.await(`import("./trend.js").then(({ drawTrend }) => {
		const chart = document.getElementById("rate-chart");
		drawTrend(chart, [0, 1000, 30000, 31000].map((time) => ({ time, rate: 1 })), "rate");
		window.pieces = chart.querySelector(".line").getAttribute("d")?.match(/M/g).length + " pieces";
	}) && window.pieces`, "2 pieces")

	b.tabTo("#from")
	b.do(chromedp.KeyEvent("1.5"))
	b.sees("From bin must be a whole number")
	awaitPage(t, w.Dashboard+"api/bins?cell=north&from=-3", 400, "0 or more")
}

func TestAnOperatorWithAPhoneInABrowser(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, "")
	args := []string{"--nats-url", c.URL, "--namespace=radio", "--mobile", "--max-bins=16"}
	survivor := startWorker(t, append(args, "--node=survivor")...)
	b := openBrowser(t, survivor.Dashboard)
	b.do(chromedp.EmulateViewport(390, 700))
	b.sees("nats --server " + c.URL + " req radio.ask")
	shown := testkit.Must(chromedp.Run(b.tab, chromedp.Evaluate[string](`document.getElementById("many-requests").innerText`)))
	expect(t, command(t, strings.Replace(shown, "50k/s", "max --count 10 --release-at-end", 1)), 0)

	d := testkit.At(t, c.URL)
	d.Namespace = "radio"
	fillCell(d, "the northern hills, sector 2", 17)
	fillCell(d, "south", 1)
	b.sees("Requests blocked since ")
	b.await(`[...document.querySelectorAll("html, .name")].every((node) => node.scrollWidth <= node.clientWidth)`, "true")
	b.await(`(document.querySelector("#busiest tr:last-child").dispatchEvent(new Event("pointerdown", {bubbles: true})),
		document.getElementById("cell").value)`, "the northern hills")
	b.picture("phone")

	other := startWorker(t, append(args, "--node=other")...)
	b.sees("2 workers")
	other.Stop(os.Kill)
	b.sees("Worker other left at ")
	expect(t, command(t, "packworker status --namespace radio --nats-url", c.URL), 0, "other, at 20")
	startWorker(t, append(args, "--node=other")...)
	b.await(`document.getElementById("departures").textContent === ""`, "true")

	c.Kill()
	b.sees("Disconnected")
	b.await(`(scrollTo(0, 1e4), [scrollY > 500, document.getElementById("alert").getBoundingClientRect().top])`, "true,0")
}
