package engine_test

import (
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/testkit"
)

// The test knows only what a station does: each user's latest measurement, and the answer to it.
func TestUnderDropLouderNoUserWhoWasGrantedIsUnderItsSNR(t *testing.T) {
	type user struct {
		signal, need float64
		answer       codec.Event
	}
	rapid.Check(t, func(t *rapid.T) {
		rules := config.MobileRules()
		rules.DropLouder, rules.MaxBins = true, rapid.IntRange(1, 4).Draw(t, "channels")
		rules.Policy = rapid.SampledFrom(fit.Policies()).Draw(t, "policy")
		local, users := testkit.Must(engine.NewLocal(rules)), map[string]user{}
		for range 100 {
			id := rapid.StringMatching("[a-h]").Draw(t, "id")
			u := user{
				signal: rapid.SampledFrom([]float64{-130, -120, -103, -100, -99, -97, -90, -70}).Draw(t, "signal"),
				need:   rapid.SampledFrom([]float64{-18, -14, -9, -9, -5, 20}).Draw(t, "need"),
			}
			r := codec.Request{ID: id, SignalDBm: codec.Some(u.signal), MinSNRDB: codec.Some(u.need)}
			r.Op = rapid.SampledFrom([]codec.Op{codec.Report, codec.Report, codec.Update, codec.Release}).Draw(t, "op")
			u.answer = local.Decide(core.Position{Stamp: 1e18}, codec.Record{Request: r})
			if users[id] = u; r.Op == codec.Release || (u.answer.Kind == codec.Rejected && !u.answer.HasBin) {
				delete(users, id)
			}
			for id, u := range users {
				disturbance := math.Pow(10, rules.NoiseDBm/10)
				for other, o := range users {
					if other != id && o.answer.Bin == u.answer.Bin {
						disturbance += math.Pow(10, o.signal/10)
					}
				}
				if snr := u.signal - 10*math.Log10(disturbance); u.answer.Kind != codec.Rejected && snr < u.need-1e-9 {
					t.Fatalf("%s has %g dB, and needs %g", id, snr, u.need)
				}
			}
		}
	})
}
