package main

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
)

// calls has many connections call as fast as they are answered.
func calls(l *lab) {
	contenders := []contender{
		{"bare request and reply", func() float64 { return bareRate(l) }},
		{"`Client.Assign`", func() float64 { return assignRate(l) }},
	}
	header("from 1,000 connections", "calls a second")
	for i, r := range race(contenders) {
		row(contenders[i].name, r.rate())
	}
}

func assignRate(l *lab) float64 {
	return callRate(l, l.alone("--classify-by=cell").URL, func(conn *nats.Conn, station int) func(int) {
		c := must(client.New(conn, ""))
		l.cleanups = append(l.cleanups, c.Close)
		user := codec.Request{Cell: fmt.Sprint(station), SignalDBm: codec.Some(-95.0), MinSNRDB: codec.Some(-14.0)}
		return func(n int) {
			user.ID = fmt.Sprint(n)
			must(c.Assign(l.ctx, user))
		}
	})
}

func bareRate(l *lab) float64 {
	url, payload := l.cluster(1).URL, make([]byte, requestBytes)
	echo := l.connect(url).Conn
	must(echo.Subscribe("echo", func(m *nats.Msg) { _ = m.Respond(m.Data) })) // a lost reply fails its request
	check(echo.Flush())
	return callRate(l, url, func(conn *nats.Conn, _ int) func(int) {
		return func(int) { must(conn.Request("echo", payload, time.Minute)) }
	})
}

// callRate returns the calls a second that the connections make, after one call each to warm up.
func callRate(l *lab, url string, newCaller func(conn *nats.Conn, station int) func(n int)) float64 {
	const connections, length = 1000, 8 * time.Second
	callers := make([]func(int), connections)
	for i := range callers {
		callers[i] = newCaller(l.connect(url).Conn, i)
		callers[i](0)
	}
	var calling sync.WaitGroup
	var answered atomic.Int64
	began := time.Now()
	for _, call := range callers {
		calling.Go(func() {
			for n := 1; time.Since(began) < length; n++ {
				call(n)
				answered.Add(1)
			}
		})
	}
	calling.Wait()
	return float64(answered.Load()) / time.Since(began).Seconds()
}
