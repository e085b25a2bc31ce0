//go:build unix

package test

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/testkit"
)

// shape is every path into a JSON value, each with the type that it leads to.
type shape map[string]bool

func shapeOf(t *testing.T, text string) shape {
	s := shape{}
	var walk func(path string, value any)
	walk = func(path string, value any) {
		s[fmt.Sprintf("%s: %T", path, value)] = true
		switch value := value.(type) {
		case map[string]any:
			for key, inner := range value {
				walk(path+"."+key, inner)
			}
		case []any:
			for _, inner := range value {
				walk(path+"[]", inner)
			}
		case string:
			if path == ".kind" || path == ".reason" {
				s[path+" = "+value] = true
			}
		}
	}
	walk("", parse[any](t, text))
	return s
}

func (s shape) isPartOf(whole shape) bool {
	return !slices.ContainsFunc(slices.Collect(maps.Keys(s)), func(path string) bool { return !whole[path] })
}

// withTime adds the key that a consumer does.
func (s shape) withTime() shape {
	s[".time: string"] = true
	return s
}

func pages() []string {
	return slices.Concat(testkit.Must(filepath.Glob("../*.md")), testkit.Must(filepath.Glob("../docs/*.md")),
		testkit.Must(filepath.Glob("../docs/*/*.md")))
}

// checkLink fails unless a file exists, and has the heading that the link names.
func checkLink(t *testing.T, from, link string) {
	t.Helper()
	file, anchor, _ := strings.Cut(link, "#")
	path := from
	if file != "" {
		path = filepath.Join(filepath.Dir(from), file)
	}
	if _, err := os.Stat(path); err != nil {
		t.Errorf("%s links to %s: %v", from, link, err)
	} else if anchor != "" {
		text := strings.ToLower(string(testkit.Must(os.ReadFile(path))))
		text = regexp.MustCompile(`[^\w \n#-]`).ReplaceAllString(text, "")
		if !strings.Contains(strings.ReplaceAll(text, " ", "-"), "#-"+anchor+"\n") {
			t.Errorf("%s links to %s, which has no such heading", from, link)
		}
	}
}

func TestEveryLinkAndEveryAlertLeadsSomewhere(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^):]+)\)`)
	for _, page := range pages() {
		for _, match := range link.FindAllStringSubmatch(string(testkit.Must(os.ReadFile(page))), -1) {
			checkLink(t, page, match[1])
		}
	}
	for _, alert := range strings.Split(string(testkit.Must(os.ReadFile("../deploy/alerts.yaml"))), "- alert: ")[1:] {
		_, runbook, _ := strings.Cut(alert, "runbook: ")
		checkLink(t, "../alerts", cmp.Or(strings.TrimSpace(runbook), "no runbook in "+alert))
	}
}

// documentedJSON returns each JSON object that the docs show on a line of its own, or between quotes.
func documentedJSON() (examples []string) {
	object := regexp.MustCompile("(?m)(?:^\\[?|[`'])(\\{\"[^`'\n]*\\})(?:\\]?$|[`'])")
	for _, page := range pages() {
		for _, match := range object.FindAllStringSubmatch(string(testkit.Must(os.ReadFile(page))), -1) {
			examples = append(examples, strings.ReplaceAll(match[1], "[…]", "[]"))
		}
	}
	return examples
}

// realReplies returns the events and the lookups' answers of a deployment that has met each kind of request.
func realReplies(t *testing.T, d *testkit.Deployment, requests []string) (events, answers []shape) {
	ask := func(subject, payload string) string {
		return string(testkit.Must(d.Conn.Request(subject, []byte(payload), testkit.Timeout)).Data)
	}
	for _, request := range requests {
		for range 2 {
			for _, e := range parse[[]json.RawMessage](t, ask("pack.ask", request)) {
				events = append(events, shapeOf(t, string(e)))
			}
		}
	}
	crowd := make([]string, 2000) // more than a page of state
	for i := range crowd {
		crowd[i] = fmt.Sprintf(`{"id":"%0200d","cell":"north","w":1,"f":4}`, i)
	}
	d.Send("[" + strings.Join(crowd, ",") + "]")
	class := parse[[]codec.Event](t, ask("pack.ask", crowd[0]))[0].Class.Value
	for _, query := range []string{`{"cell":"north"}`, `{"state":{}}`} {
		answers = append(answers, shapeOf(t, ask(fmt.Sprint("pack.owner.", class, ".lookup"), query)))
	}
	return events, answers
}

func TestEveryJSONExampleInTheDocsIsReal(t *testing.T) {
	t.Parallel()
	var requests, shownEvents, shownAnswers []string
	for _, example := range documentedJSON() {
		query := json.NewDecoder(strings.NewReader(example))
		query.DisallowUnknownFields()
		switch s := shapeOf(t, example); {
		case s[".kind: string"]:
			shownEvents = append(shownEvents, example)
		case query.Decode(new(owner.Query)) == nil:
		case s[".id: string"]:
			requests = append(requests, example)
		default:
			shownAnswers = append(shownAnswers, example)
		}
	}
	if min(len(requests), len(shownEvents), len(shownAnswers)) < 2 {
		t.Fatalf("the docs have only %q, %q and %q", requests, shownEvents, shownAnswers)
	}

	var events, answers []shape
	taken := map[string]bool{}
	for _, rules := range []string{"", "--classify-by=cell", "--classify-by=cell --ttl=1s", "--mobile --ttl=1s"} {
		url := startAlone(t, strings.Fields(rules)...).URL
		d := testkit.At(t, url)
		someEvents, someAnswers := realReplies(t, d, append(requests, `{"id":"b","w":5,"f":4}`,
			`{"id":"b","cell":"north","w":1,"f":4}`, `{"op":"update","id":"b","cell":"north","w":2,"f":4}`,
			`{"op":"report","id":"b","cell":"north","w":2,"f":4,"item_seq":1}`))
		events, answers = append(events, someEvents...), append(answers, someAnswers...)
		for i, request := range requests {
			taken[request] = taken[request] || !someEvents[2*i][".reason = invalid"]
		}
		from, text := "--with-state", `"live"`
		if strings.Contains(rules, "ttl") {
			from, text = "--from-start", `"expired"`
		}
		tail := start(t, command(t, "packworker tail --cell north --nats-url", url, from))
		events = append(events, shapeOf(t, await(t, tail, &tail.Stdout, text)))
	}
	for _, request := range requests {
		again := testkit.Must(json.Marshal(parse[codec.Request](t, request)))
		if !taken[request] || !maps.Equal(shapeOf(t, request), shapeOf(t, string(again))) {
			t.Errorf("%s is invalid under all rules, or is read as %s", request, again)
		}
	}
	for _, example := range shownEvents {
		shown := shapeOf(t, example)
		if !slices.ContainsFunc(events, func(s shape) bool { return maps.Equal(s.withTime(), shown.withTime()) }) {
			t.Errorf("no real event has the keys and types of %s", example)
		}
	}
	for _, example := range shownAnswers {
		if !slices.ContainsFunc(answers, shapeOf(t, example).isPartOf) {
			t.Errorf("no real answer has the keys and types of %s", example)
		}
	}
}

func TestWhatTheDocsSayOfMessagesThatGetNoReply(t *testing.T) {
	t.Parallel()
	d := testkit.At(t, startAlone(t).URL)
	_, err := d.Conn.Request("pack.owner.3.lookup", []byte("{}"), testkit.Timeout)
	if !errors.Is(err, nats.ErrNoResponders) {
		t.Errorf("a lookup in a class that has had no item gets %v", err)
	}
	testkit.Check(t, d.Conn.Publish("pack.ask", []byte(`{"id":"a","w":1,"f":4}`)))
	d.AwaitEvents(1)
}
