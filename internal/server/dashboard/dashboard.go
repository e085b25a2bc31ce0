// Package dashboard serves a worker's HTTP side: health checks, metrics, and a
// read-only page about the whole deployment.
package dashboard

import (
	"cmp"
	"context"
	"embed"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/http/pprof"
	"slices"
	"strconv"
	"sync"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/status"
)

//go:embed page
var embedded embed.FS

// Options is what the server shows.
type Options struct {
	Store    func() *store.Store // the worker's, or nil before it has one
	Ready    func() error
	BusURL   string // free of secrets, for the commands that the page shows
	Registry *prometheus.Registry
	Pprof    bool
}

// Serve serves until ctx ends.
func Serve(ctx context.Context, listener net.Listener, o Options) error {
	s := newSampler(o.Store)
	if err := o.Registry.Register(s); err != nil {
		return fmt.Errorf("register the deployment's metrics: %w", err)
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	running.Go(func() { s.run(ctx) })
	return serve(ctx, listener, routes(s, o))
}

func routes(s *sampler, o Options) http.Handler {
	page, _ := fs.Sub(embedded, "page") // the name is constant and valid
	mux := probes(o.Ready, o.Registry)
	mux.Handle("GET /", http.FileServerFS(page))
	mux.HandleFunc("GET /api/status", func(w http.ResponseWriter, _ *http.Request) {
		now := s.latest()
		now.Bus = o.BusURL
		writeJSON(w, now)
	})
	mux.HandleFunc("GET /api/find", func(w http.ResponseWriter, r *http.Request) { serveFind(w, r, s) })
	mux.HandleFunc("GET /api/bins", func(w http.ResponseWriter, r *http.Request) { serveBins(w, r, s) })
	ranker := &ranker{sampler: s}
	mux.HandleFunc("GET /api/cells", func(w http.ResponseWriter, r *http.Request) {
		writeJSON(w, ranker.latest(r.Context()))
	})
	if o.Pprof {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

func serveBins(w http.ResponseWriter, r *http.Request, s *sampler) {
	query := r.URL.Query()
	class, ok := core.ClassOf(query.Get("class"))
	if report := s.latest().Status; !query.Has("class") && report != nil && report.Rules.ClassifyBy == config.ByCell {
		class, ok = core.Class(classes.OfCell(query.Get("cell"), report.Rules.ClassCount)), true
		if !slices.ContainsFunc(report.Classes, func(c status.Class) bool { return c.Class == int(class) }) {
			writeJSON(w, owner.Answer{Class: class, Cell: query.Get("cell")}) // a class has no owner before its first request
			return
		}
	}
	if !ok {
		http.Error(w, "class must be a whole number", http.StatusBadRequest)
		return
	}
	from, err := strconv.Atoi(cmp.Or(query.Get("from"), "0"))
	if err != nil || from < 0 {
		http.Error(w, "from must be a whole number, 0 or more", http.StatusBadRequest)
		return
	}
	bins, _ := strconv.Atoi(query.Get("bins"))
	opened := s.store()
	if opened == nil {
		http.Error(w, errNotJoined.Error(), http.StatusServiceUnavailable)
		return
	}
	answer, err := owner.Send(r.Context(), opened.Bus, class, owner.Query{
		Cell: query.Get("cell"), From: from, Bins: bins, Cells: true,
	})
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	writeJSON(w, answer)
}

func serveFind(w http.ResponseWriter, r *http.Request, s *sampler) {
	id, report := r.URL.Query().Get("id"), s.latest().Status
	if id == "" || len(id) > codec.MaxTextBytes {
		http.Error(w, fmt.Sprintf("an id has 1 to %d bytes", codec.MaxTextBytes), http.StatusBadRequest)
		return
	} else if report == nil {
		http.Error(w, errNotJoined.Error(), http.StatusServiceUnavailable)
		return
	}
	var inUse []core.Class
	for _, c := range report.Classes {
		inUse = append(inUse, core.Class(c.Class))
	}
	places, err := owner.Locate(r.Context(), s.store().Bus, inUse, id)
	if err != nil && len(places.Bins) == 0 {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	writeJSON(w, places)
}

func writeJSON[T overview | owner.Answer | owner.Places | status.Cells](w http.ResponseWriter, body T) {
	w.Header().Set("Content-Type", "application/json")
	// It fails only if the browser has gone.
	_ = json.MarshalEncode(jsontext.NewEncoder(w, jsontext.AllowInvalidUTF8(true)), body)
}
