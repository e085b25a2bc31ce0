//go:build unix

package test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/sink"
	"github.com/fragpack/fragpack/internal/sink/postgres"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// database is a PostgreSQL server, as one test sees it.
type database struct {
	*rig.Postgres
	t   *testing.T
	url string
}

func startDatabase(t *testing.T) database {
	t.Parallel()
	p, err := rig.StartPostgres(context.Background(), secret, "fsync=off", "shared_buffers=16MB")
	if errors.Is(err, rig.ErrNoPostgres) {
		skip(t, err.Error())
	}
	testkit.Check(t, err)
	t.Cleanup(p.Close)
	return database{p, t, "postgres://postgres:" + secret + "@" + p.Address + "/postgres?sslmode=disable"}
}

func (db database) sink(args ...string) *rig.Process {
	return start(db.t, programs.Command(context.Background(), "packworker",
		append([]string{"sink", "--http=127.0.0.1:0", "--postgres", db.url}, args...)...))
}

// query returns rows as psql does, with a bar between two fields.
func (db database) query(sql string) (string, error) {
	conn, err := pgx.Connect(db.t.Context(), db.url+"&search_path=pack&timezone=UTC")
	if err != nil {
		return "", err
	}
	defer conn.Close(db.t.Context())
	results, err := conn.PgConn().Exec(db.t.Context(), sql).ReadAll()
	var lines []string
	for _, result := range results {
		for _, row := range result.Rows {
			var fields []string
			for _, field := range row {
				fields = append(fields, string(field))
			}
			lines = append(lines, strings.Join(fields, "|"))
		}
	}
	return strings.Join(lines, "\n"), err
}

func (db database) await(sql, want string) {
	db.t.Helper()
	testkit.Eventually(db.t, func() error {
		got, err := db.query(sql)
		return errors.Join(err, testkit.Want(got == want, "%q from %s, not %.500q", want, sql, got))
	})
}

// events reads the table back into messages.
func (db database) events() testkit.History {
	h := testkit.History{}
	for line := range strings.Lines(testkit.Must(db.query(
		"SELECT json_strip_nulls(to_json(e)) FROM events e ORDER BY class, seq"))) {
		h.Add(parse[codec.Event](db.t, line))
	}
	return h
}

// checkDerived works the other two tables out from the events, in SQL, and compares.
func (db database) checkDerived() {
	db.t.Helper()
	differences := func(a, b string) string {
		return fmt.Sprintf("((%s) EXCEPT ALL (%s)) UNION ALL ((%[2]s) EXCEPT ALL (%[1]s))", a, b)
	}
	db.await(differences("SELECT * FROM live", `SELECT cell, id, class, bin, w, f FROM (
		SELECT DISTINCT ON (cell, id, class) * FROM events WHERE kind <> 'rejected' ORDER BY cell, id, class, seq DESC
		) last WHERE kind <> 'released'`), "")
	db.await(differences(`SELECT minute, cell, class, assignments, blocks, moves, expiries, drops FROM usage
		WHERE assignments + blocks + moves + expiries + drops > 0`, `SELECT date_trunc('minute', time), cell, class,
		count(*) FILTER (WHERE kind = 'assigned'), count(*) FILTER (WHERE reason = 'blocked'),
		count(*) FILTER (WHERE bin <> from_bin), count(*) FILTER (WHERE cause = 'expired'),
		count(*) FILTER (WHERE cause = 'dropped') FROM events
		WHERE kind = 'assigned' OR reason = 'blocked' OR bin <> from_bin OR cause IS NOT NULL GROUP BY 1, 2, 3`), "")
	db.await(differences("SELECT cell, class, max(peak_users) FROM usage GROUP BY 1, 2", `SELECT cell, class, max(users) FROM (
		SELECT cell, class, sum((kind = 'assigned')::int - (kind = 'released')::int)
		OVER (PARTITION BY cell, class ORDER BY seq) AS users FROM events WHERE class IS NOT NULL) running GROUP BY 1, 2`), "")
}

func probe(t *testing.T, p *rig.Process, route, says string) {
	t.Helper()
	base := regexp.MustCompile(`http://[^/]+`).FindString(await(t, p, &p.Stderr, "listening"))
	testkit.Eventually(t, func() error {
		reply, err := http.DefaultClient.Do(testkit.Must(http.NewRequestWithContext(t.Context(), "GET", base+route, nil)))
		if err != nil {
			return err
		}
		defer reply.Body.Close()
		text := fmt.Sprint(reply.StatusCode, " ", string(testkit.Must(io.ReadAll(reply.Body))))
		return testkit.Want(strings.Contains(text, says), "%q at %s, not %.300q", says, route, text)
	})
}

func TestSinksAreExactlyOnceThroughKills(t *testing.T) {
	db, bus := startDatabase(t), startCluster(t, 1, "")
	at := "--nats-url=" + bus.URL
	sinks := []*rig.Process{db.sink(at), db.sink(at)} // before there is a deployment
	startWorker(t, at, "--mobile", "--drop-louder", "--class-count=4", "--max-bins=6")
	for _, p := range sinks {
		probe(t, p, "/metrics", "fragpack_sink_shards 2")
	}
	d := testkit.At(t, bus.URL)
	run := d.Record(1)
	ctx, stop := context.WithCancel(t.Context())
	var sending sync.WaitGroup
	sending.Go(func() {
		for tick := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-tick {
			_ = run.Next(t.Context()) // Check shows any payload that is missing
		}
	})
	progress := func() {
		db.await(fmt.Sprint("SELECT count(*) >= ", run.Seen()+100, " FROM events"), "t")
	}
	for i := range 3 {
		progress()
		sinks[i%2].Stop(os.Kill)
		progress() // by the other alone
		sinks[i%2] = db.sink(at)
	}
	db.Crash()
	probe(t, sinks[1], "/readyz", "503")
	probe(t, sinks[1], "/healthz", "200")
	testkit.Check(t, db.Start(t.Context()))
	progress()
	bus.Nodes[0].Stop(os.Kill)
	probe(t, sinks[0], "/readyz", "503 no NATS server answers at")
	testkit.Check(t, bus.StartNode(t.Context(), 0))
	progress()
	stop()
	sending.Wait()

	log := run.Check()
	db.await("SELECT count(*), (SELECT count(*) FROM gaps) FROM events", fmt.Sprint(log.Len(), "|0"))
	testkit.Check(t, db.events().Differs(log))
	db.checkDerived()
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(fmt.Sprint(r.Consumers) == "[{sink.postgres-pack sink 0 0 0}]", "no lag, not %v", r.Consumers)
	})
	for _, p := range sinks {
		probe(t, p, "/readyz", "200")
		if !p.Stop(syscall.SIGTERM).Success() || strings.Contains(p.Stderr.String(), secret) {
			t.Errorf("a sink ends with %s, and has said:\n%s", p.Wait(), &p.Stderr)
		}
	}
}

func TestTheSinkStoresWhateverTheWorkersAccept(t *testing.T) {
	db := startDatabase(t)
	url := startAlone(t, "--mobile").URL
	d, p := testkit.At(t, url), db.sink("--nats-url", url)
	long := strings.Repeat(`\u0000`, codec.MaxTextBytes)
	for _, name := range []string{`a\u0000b`, `a␀00b`, `'); DROP TABLE live; --`, `\\N\t\n\"`, "NULL", long} {
		d.Send(fmt.Sprintf(`{"id":"%s","cell":"%[1]s","w":5e-324,"f":4}`, name))
	}
	d.Send(`{"id":18446744073709551615,"w":1,"f":4,"ref":18446744073709551615,"item_seq":18446744073709551615,"max_bins":9007199254740993}`,
		`{"id":"`+strings.Repeat("x", 5000)+`","w":1,"f":4}`, "\x82\xa2id\xa2\xff\x00\xa2op\xa2\x00\xfe", "\x00\xff")
	db.await("SELECT count(*) FROM events", "10")
	db.await("SELECT id, ref, item_seq FROM events WHERE ref > 0", strings.Repeat("|18446744073709551615", 3)[1:])
	db.await("SELECT id FROM live WHERE id = cell AND length(id) < 99 AND w = 5e-324 ORDER BY id",
		"'); DROP TABLE live; --\nNULL\n\\N\t\n\"\na␀00b\na␀␀00b")

	// The next sink must know those cells again.
	p.Stop(os.Kill)
	db.sink("--nats-url", url)
	d.Send(`{"id":"second","cell":"a\u0000b","w":1,"f":4}`, `{"op":"release","id":"a\u0000b","cell":"a\u0000b"}`)
	db.await("SELECT count(*) FROM events", "12")
	db.checkDerived()
}

func TestTheSinkRebuildsTheLiveItemsAfterAGap(t *testing.T) {
	db := startDatabase(t)
	url := startAlone(t, "--classify-by=cell", "--retention=1s", "--trim-delay=0s").URL
	d := testkit.At(t, url)
	sendAndTrim := func(payload string, requests uint64) {
		d.Send(payload)
		d.AwaitEvents(1)
		d.Send(`{"op":"release","id":"none"}`) // since a class's only frame stays
		d.AwaitStatus(func(r status.Report) error {
			return testkit.Want(r.Requests == requests && d.Stored().Len() == 0, "a trimmed log")
		})
	}
	sendAndTrim(`[{"id":"a","w":1,"f":4},{"id":"b","w":4,"f":4}]`, 3)
	p := db.sink("--nats-url", url)
	db.await("SELECT id, bin FROM live ORDER BY id", "a|0\nb|1")
	p.Stop(os.Kill)
	sendAndTrim(`[{"op":"release","id":"a"},{"id":"c","w":4,"f":4},{"id":"d","w":4,"f":4}]`, 7)
	p = db.sink("--nats-url", url)
	db.await("SELECT id, bin FROM live ORDER BY id", "b|1\nc|0\nd|2")
	db.await("SELECT first_seq, last_seq, cause FROM gaps ORDER BY 1", "1|3|start\n4|7|retention")
	db.await("SELECT max(peak_users), max(peak_channels) FROM usage", "3|3")
	probe(t, p, "/metrics", `fragpack_sink_gaps_total{cause="retention"} 1`)

	db.sink("--nats-url", url, "--schema=later", "--since=now")
	db.await("SELECT count(*) FROM later.live", "3")
}

func TestTheSinkSaysWhyItCannotStart(t *testing.T) {
	db := startDatabase(t)
	first := startAlone(t)
	testkit.At(t, first.URL).Send(`{"id":"a","w":1,"f":4}`)
	p := db.sink("--nats-url", first.URL)
	db.await("SELECT id FROM events", "a")
	p.Stop(syscall.SIGTERM)
	refused := func(status int, says string, args ...string) {
		t.Helper()
		p := db.sink(append([]string{"--nats-url", first.URL}, args...)...)
		if said := p.Wait().String() + p.Stderr.String(); p.Wait().ExitCode() != status ||
			!strings.Contains(said, says) || strings.Contains(said, secret[:6]) {
			t.Errorf("%v ends with %s", args, said)
		}
	}
	refused(1, "password authentication failed", "--postgres", strings.Replace(db.url, secret, secret+"x", 1))
	refused(1, "does not exist", "--postgres", strings.Replace(db.url, "/postgres?", "/none?", 1))
	refused(2, "percent-encode", "--postgres", strings.Replace(db.url, secret, secret+"%zz", 1))
	refused(2, "percent-encode", "--postgres", "postgres://127.0.0.1:1/"+secret+"@"+db.Address)
	refused(2, "name the database", "--postgres=")

	refused(2, "give the database with --postgres", db.url)

	p = db.sink("--nats-url", first.URL, "--schema=late", "--since=now")
	db.await("SELECT id FROM late.live", "a")
	p.Stop(syscall.SIGTERM)
	again := startAlone(t).URL
	d := testkit.At(t, again)
	d.Send(`[{"id":"new","w":1,"f":4},{"id":"newer","w":1,"f":4}]`)
	d.AwaitEvents(2)
	refused(1, "the namespace was created anew", "--nats-url", again, "--schema=late")
	refused(1, "the namespace was created anew", "--nats-url", again)
	startWorker(t, "--nats-url", again, "--namespace=other")
	refused(1, `those of namespace "pack"`, "--nats-url", again, "--namespace=other", "--schema=pack")
	testkit.Must(db.query("UPDATE version SET version = 2"))
	refused(1, "from a later release")
	db.await("SELECT id FROM events", "a")
}

// session opens the tables without a sink, so that a test can choose the times.
func (db database) session(keep, silence time.Duration) sink.Session {
	at := testkit.Must(postgres.At(db.url))
	at.Namespace, at.Schema, at.Keep, at.Silence, at.Log = "pack", "pack", keep, silence, testkit.Log(db.t)
	s := testkit.Must(at.Connect(db.t.Context()))
	db.t.Cleanup(s.Close)
	testkit.Check(db.t, s.Start(db.t.Context(), func() (*sink.Batch, error) { return nil, nil }))
	return s
}

func TestTheTablesDropOldEventsAndTakeBackLostOnes(t *testing.T) {
	db := startDatabase(t)
	forever, brief, now := db.session(0, time.Hour), db.session(2*time.Hour, time.Hour), time.Now().Truncate(time.Minute)
	write := func(s sink.Session, seq uint64, ago time.Duration) error {
		at := now.Add(-ago)
		return s.Write(t.Context(), &sink.Batch{
			Events: []codec.Event{{Kind: codec.Assigned, Seq: seq, Class: codec.Some(3), ID: "u7", Time: at}},
			Usage:  []sink.Usage{{Class: 3, First: at, Last: at, Assignments: 1}},
			Moves:  []sink.Move{{Position: sink.Position{Class: 3, Seq: seq}, Was: seq - 1}},
		})
	}
	testkit.Check(t, errors.Join(write(forever, 1, 72*time.Hour), write(brief, 2, 72*time.Hour),
		write(brief, 3, 4*time.Hour), write(brief, 4, time.Hour), write(brief, 5, 0), write(forever, 6, 0)))
	if write(forever, 6, time.Minute) == nil || write(forever, 1, time.Minute) == nil {
		t.Error("a batch that does not follow the position is written")
	}
	testkit.Check(t, errors.Join(forever.DropOld(t.Context()), brief.DropOld(t.Context())))
	db.await("SELECT seq FROM events ORDER BY 1", "4\n5\n6")

	testkit.Check(t, brief.Write(t.Context(), &sink.Batch{Gaps: []sink.Gap{
		{Class: 3, From: 6, To: 6, Cause: sink.Rewind}, {Class: core.Invalid, From: 1, To: 1, Cause: sink.Rewind},
	}}))
	db.await("SELECT max(seq), (SELECT seq FROM lost_events), (SELECT sum(assignments) FROM usage) FROM events", "5|6|5")
}

func TestASinkTakesOverFromOneThatIsFrozen(t *testing.T) {
	db := startDatabase(t)
	frozen, other := db.session(0, time.Hour), db.session(0, time.Second)
	if held := testkit.Must(frozen.Share(t.Context(), 3)); len(held) != 3 {
		t.Fatalf("a lone sink holds %v", held)
	}
	testkit.Eventually(t, func() error {
		return testkit.Want(len(testkit.Must(other.Share(t.Context(), 3))) == 3, "every shard")
	})
	if frozen.Write(t.Context(), &sink.Batch{}) == nil {
		t.Error("the frozen sink can still write")
	}
}

func TestTheQueriesInTheDocs(t *testing.T) {
	db := startDatabase(t)
	roles := startWithRoles(t, "../deploy/nats/permissions.conf")
	startWorker(t, roles.as("worker", "--classify-by=cell")...)
	testkit.Must(roles.connect("producer").Request("pack.arrivals",
		[]byte(`[{"id":"u7","cell":"north","w":3,"f":4},{"id":"u8","cell":"north","w":3,"f":4}]`), testkit.Timeout))
	db.sink(roles.as("sink", "--since=1h")...)
	db.await("SELECT count(*) FROM events", "2")
	testkit.Eventually(t, func() error {
		listed := expect(t, command(t, "packworker consumers", roles.as("operator")...), 0)
		return testkit.Want(regexp.MustCompile(`"sink.postgres-pack" +sink +0 events`).MatchString(listed), "no lag in %s", listed)
	})
	if log := roles.Nodes[0].Stderr.String(); strings.Contains(log, "Violation") {
		t.Errorf("something that is needed is denied:\n%s", log)
	}

	testkit.Must(db.query(`CREATE TABLE rest PARTITION OF events DEFAULT; UPDATE events SET time = '2026-03-01 10:02';
		UPDATE usage SET minute = minute - interval '1 day'`))
	page := string(testkit.Must(os.ReadFile("../docs/consuming.md")))
	queries := regexp.MustCompile("(?s)```sql\n(.*?)```").FindAllStringSubmatch(page, -1)
	for i, want := range []string{"2026-03-01 10:02:00+00|assigned|north|0", "|north|2"} {
		if got := testkit.Must(db.query(queries[i][1])); !strings.Contains(got, want) {
			t.Errorf("%s gives %q", queries[i][1], got)
		}
	}
}
