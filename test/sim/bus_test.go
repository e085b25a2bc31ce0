package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/testkit"
)

// syncInterval is the most that a power cut takes. The workers trim after twice as long.
const syncInterval = time.Second

// One user may do anything but publish to pack.ask, and the other may publish only there.
const noAskUser, onlyAskUser = "no-ask", "only-ask"

// busHost runs a real nats-server. Only the goroutine that plays the plan may change it.
type busHost struct {
	options  server.Options
	running  atomic.Pointer[server.Server] // nil while it is down
	*bus.Bus                               // the simulation's own connection, which has no trouble
}

func newBusHost(dir string) *busHost {
	return &busHost{options: server.Options{
		DontListen: true, NoSigs: true, NoLog: true, JetStream: true, StoreDir: dir,
		JetStreamMaxStore: 1 << 60, JetStreamMaxMemory: 64 << 20,
		NoAuthUser: "anyone", Users: []*server.User{{Username: "anyone"}, {
			Username:    noAskUser,
			Permissions: &server.Permissions{Publish: &server.SubjectPermission{Deny: []string{"pack.ask"}}},
		}, {
			Username:    onlyAskUser,
			Permissions: &server.Permissions{Publish: &server.SubjectPermission{Allow: []string{"pack.ask"}}},
		}},
	}}
}

// InProcessConn implements [nats.InProcessConnProvider].
func (b *busHost) InProcessConn() (net.Conn, error) {
	if s := b.running.Load(); s != nil {
		return s.InProcessConn()
	}
	return nil, unreachable("the bus is down")
}

func (b *busHost) start() {
	s := testkit.Must(server.NewServer(b.options.Clone()))
	s.Start()
	b.running.Store(s)
	conn := testkit.Must(nats.Connect("", nats.InProcessServer(newLink(b.InProcessConn)), nats.NoReconnect()))
	b.Bus = testkit.Must(bus.New(conn, config.DefaultNamespace, ""))
}

// stop is called with every link cut.
func (b *busHost) stop() {
	synctest.Wait() // until the record has all that is stored
	s := b.running.Swap(nil)
	b.Conn.Close()
	synctest.Wait() // Shutdown sleeps under a lock if any reader still waits
	s.Shutdown()
	s.WaitForShutdown()
}

// limit lets a stream grow by so many bytes, or with a negative number, without end.
func (b *busHost) limit(name bus.Name, room int64) {
	synctest.Wait() // a limit below what is stored would drop messages
	ctx := context.Background()
	info := testkit.Must(b.JS.Stream(ctx, b.Name(name))).CachedInfo()
	info.Config.MaxBytes = -1
	if room >= 0 {
		info.Config.MaxBytes = int64(info.State.Bytes) + room
	}
	testkit.Must(b.JS.UpdateStream(ctx, info.Config))
}

// repeatAcks sends each ack again a little later, as a stream's new leader does in a cluster.
func (b *busHost) repeatAcks(random *rand.Rand) (fix func()) {
	conn := b.Conn
	acks, err := conn.Subscribe(nats.InboxPrefix+">", func(m *nats.Msg) {
		if m.Header == nil && bytes.HasPrefix(m.Data, []byte(`{"stream":`)) {
			again := bus.NewMessage(m.Subject, "Again", "true", m.Data)
			time.AfterFunc(between(random, 0, 300*time.Millisecond), func() { _ = conn.PublishMsg(again) })
		}
	})
	if err != nil { // another fault has the bus down
		return func() {}
	}
	return func() { _ = acks.Unsubscribe() }
}

// loseEnds takes from each stream of a stopped bus what it stored since some moment.
// The server writes a stream's index now and then, so that may outlive the messages.
func (b *busHost) loseEnds(since func(stream string) time.Time, spareIndex bool) {
	err := filepath.WalkDir(b.options.StoreDir, func(path string, _ fs.DirEntry, err error) error {
		stream := filepath.Base(filepath.Dir(filepath.Dir(path)))
		switch {
		case err != nil:
			return err
		case strings.HasSuffix(path, ".blk"):
			return os.Truncate(path, storedBefore(testkit.Must(os.ReadFile(path)), since(stream)))
		case filepath.Base(path) == "index.db" && !spareIndex:
			return os.Remove(path)
		}
		return nil
	})
	if err != nil {
		panic(err)
	}
}

// storedBefore returns where a block's first message from a moment on begins. Each
// record starts with its length, its sequence and its time.
func storedBefore(block []byte, moment time.Time) (end int64) {
	const hasHeaders, isTombstone = 1 << 31, 1 << 62
	for order := binary.LittleEndian; end < int64(len(block)); {
		record := block[end:]
		if order.Uint64(record[4:])&isTombstone == 0 && int64(order.Uint64(record[12:])) >= moment.UnixNano() {
			break
		}
		end += int64(order.Uint32(record) &^ hasHeaders)
	}
	return end
}
