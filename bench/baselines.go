package main

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/dial"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/server/embedded"
	"github.com/fragpack/fragpack/internal/server/serve"
)

const baselineTime = 5 * time.Second

func awaitAcks(acks []jetstream.PubAckFuture) {
	for _, ack := range acks {
		select {
		case <-ack.Ok():
		case err := <-ack.Err():
			check(err)
		}
	}
}

// singleMessages is baseline A, the loop of `nats bench js pub async`.
func singleMessages(l *lab) float64 {
	const batch = 500
	js := must(jetstream.New(l.connect(l.cluster(1).URL).Conn))
	must(js.CreateStream(l.ctx, jetstream.StreamConfig{Name: "a"}))
	record, acks := make([]byte, 48), make([]jetstream.PubAckFuture, batch)
	began, sent := time.Now(), 0
	for ; time.Since(began) < baselineTime; sent += batch {
		for i := range acks {
			acks[i] = must(js.PublishAsync("a", record))
		}
		awaitAcks(acks)
	}
	return float64(sent) / time.Since(began).Seconds()
}

// The sizes of a radio user's records, and of the messages at full load.
const (
	requestBytes, routedBytes, eventBytes = 88, 44, 104
	perArrival, perRound, window          = 2048, 12 * 2048, 32 * 2048
	busyClasses                           = 24
)

// ceiling is baseline B: the three hops, on the same streams and connections,
// with messages of the same sizes but nothing in them to decode or pack.
func ceiling(l *lab) float64 {
	l.clear()
	quiet, settings := slog.New(slog.DiscardHandler), serve.Private(l.data(), "off")
	server := must(embedded.Start(settings.Process, settings.Connection, quiet))
	inProcess := must(dial.Connect(settings.Connection, quiet, nats.InProcessServer(server)))
	l.cleanups = append(l.cleanups, func() { check(server.Close()) }, inProcess.Close)
	worker := must(store.Provision(l.ctx, must(bus.New(inProcess, config.DefaultNamespace, "")), settings.Worker, quiet))
	user := must(store.Open(l.ctx, l.connect(server.URL())))

	ctx, cancel := context.WithCancel(l.ctx)
	var relays sync.WaitGroup
	defer relays.Wait()
	defer cancel()
	blank := make([]byte, perRound*eventBytes)
	relays.Go(func() { relayArrivals(ctx, worker, blank) })
	for class := range core.Class(busyClasses) {
		relays.Go(func() {
			var fence uint64
			out := worker.NewPublisher()
			_ = worker.Classes.Read(ctx, worker.ClassSubject(class), bus.Offset{}).Each(func(m bus.Message) {
				var err error
				frame := store.EventFrame(worker.Bus, class, core.Commit{}, blank[:len(m.Data)/routedBytes*eventBytes])
				fence, err = out.Append(ctx, frame, fence)
				if !errors.Is(err, context.Canceled) {
					check(err)
				}
			})
		})
	}
	events := user.Assignments.Read(ctx, user.AllEvents(), bus.Offset{})
	began, sent, answered := time.Now(), 0, 0
	for time.Since(began) < baselineTime {
		if sent-answered < window && events.Waiting() == 0 {
			must(user.JS.Publish(ctx, user.Subject("arrivals"), blank[:perArrival*requestBytes]))
			sent += perArrival
		} else {
			answered += len(must(events.Next()).Data) / eventBytes
		}
	}
	return float64(answered) / time.Since(began).Seconds()
}

func relayArrivals(ctx context.Context, s *store.Store, blank []byte) {
	arrivals, waiting := s.Arrivals.Read(ctx, s.Subject("arrivals"), bus.Offset{}), 0
	out := s.NewPublisher()
	defer out.Close()
	_ = arrivals.Each(func(bus.Message) { // until ctx ends
		waiting += perArrival
		if waiting < perRound {
			return
		}
		var frames []*nats.Msg
		for class := range core.Class(busyClasses) {
			frames = append(frames, &nats.Msg{Subject: s.ClassSubject(class), Data: blank[:waiting/busyClasses*routedBytes]})
		}
		for _, result := range out.Write(ctx, frames...) {
			if !errors.Is(result.Err, context.Canceled) {
				check(result.Err)
			}
		}
		waiting = 0
	})
}
