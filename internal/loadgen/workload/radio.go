package workload

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math"
	"math/rand/v2"
	"strconv"

	"github.com/fragpack/fragpack/codec"
)

// The radio model: the uplink of one urban macro cell.
const (
	cellRadiusKm = 1.0
	nearestKm    = 0.035
	// Path loss at 2 GHz, in dB, is lossAtKm + lossPerDecade × log10(km).
	lossAtKm      = 128.1
	lossPerDecade = 37.6
	shadowingDB   = 8.0 // standard deviation
	// A handset sends basePowerDBm plus a share of its loss, up to its limit,
	// and misses that by a random error.
	basePowerDBm   = -77.0
	compensation   = 0.8
	maxPowerDBm    = 23.0
	controlErrorDB = 3.0 // standard deviation
)

// serviceSNRs are the minimum SNRs in dB, before despreading, each as likely:
// messaging, voice (twice), video and fast data.
var serviceSNRs = [...]float64{-18, -14, -14, -9, -5}

// coverageTries bounds the search for a user that the deployment can serve.
const coverageTries = 10_000

// driftMemory is how much of its distance from its first signal a user keeps at each update.
const driftMemory = 0.7

// Radio describes a population of radio users.
type Radio struct {
	Cells    int
	Seed     uint64
	NoiseDBm float64
	// DriftDB, unless 0, lets users update. It is the standard deviation of a
	// user's signal around the one that it arrived with.
	DriftDB float64
	// Classifier lets users leave by class, which is the cheapest release when
	// classifying by fragility. Without it a release has only a cell and an id.
	Classifier *codec.Classifier
	// Mobile has users send reports with an item_seq, and lets them change cells.
	Mobile bool
}

// population makes the requests of radio users. A user's tag is its number, and
// below that its class.
type population struct {
	Radio
	run             string
	cells           []string
	count           uint32
	arrivals, drift *rand.Rand
	signals         map[uint32]signal // of the users who may update
}

type signal struct {
	firstDBm, offsetDB, minSNRDB float32

	// Only a mobile user has these.
	requests       uint32
	cell, nextCell int32
	nextDBm        float32
	isMoving       bool
}

// Users yields radio users for ever, dealt over the cells in turn. The same seed
// gives the same users. Those who are out of coverage never ask.
func Users(run string, radio Radio) Workload {
	p := &population{
		Radio: radio, run: run, cells: []string{run},
		arrivals: rand.New(rand.NewPCG(radio.Seed, 1)), drift: rand.New(rand.NewPCG(radio.Seed, 5)),
	}
	if radio.Cells > 1 {
		p.cells = make([]string, radio.Cells)
		for i := range p.cells {
			p.cells[i] = cellName(run, strconv.Itoa(i))
		}
	}
	w := Workload{Next: p.arrive, Leave: p.leave}
	if radio.DriftDB > 0 || radio.Mobile {
		w.Update, p.signals = p.update, map[uint32]signal{}
	}
	if radio.Mobile {
		w.HandOver, w.IsMoving, w.EndHandover = p.handOver, p.isMoving, p.endHandover
	}
	return w
}

func (p *population) user(number uint32) codec.Request {
	var raw [4]byte
	binary.BigEndian.PutUint32(raw[:], number)
	id := hex.AppendEncode(append(make([]byte, 0, 32), p.run...), raw[:])
	return codec.Request{ID: string(id), Cell: p.cells[int(number)%len(p.cells)]}
}

func (p *population) arrive() (codec.Request, uint64, error) {
	r := p.user(p.count)
	for range coverageTries {
		r.SignalDBm = codec.Some(signalDBm(p.arrivals))
		r.MinSNRDB = codec.Some(serviceSNRs[p.arrivals.IntN(len(serviceSNRs))])
		if r.SignalDBm.Value-p.NoiseDBm < r.MinSNRDB.Value {
			continue
		}
		tag := uint64(p.count) << 32
		if p.Classifier != nil {
			trial := codec.Record{Request: r}
			p.Classifier.Classify(&trial)
			tag |= uint64(uint32(trial.Class.Value))
		}
		if p.signals != nil {
			p.signals[p.count] = signal{
				firstDBm: float32(r.SignalDBm.Value), minSNRDB: float32(r.MinSNRDB.Value), cell: int32(int(p.count) % len(p.cells)),
			}
		}
		r = p.report(r, p.count)
		p.count++
		return r, tag, nil
	}
	return r, 0, errors.New("the deployment's noise leaves no radio user in coverage")
}

// update moves a signal by a step of a first-order autoregression, as shadowing
// does when a user moves. It stops at the edge of coverage.
func (p *population) update(tag uint64) codec.Request {
	number := uint32(tag >> 32)
	s, r := p.signals[number], p.user(number)
	step := p.DriftDB * math.Sqrt(1-driftMemory*driftMemory) * p.drift.NormFloat64()
	s.offsetDB = float32(driftMemory*float64(s.offsetDB) + step)
	p.signals[number] = s
	r.Op, r.MinSNRDB = codec.Update, codec.Some(float64(s.minSNRDB))
	r.SignalDBm = codec.Some(max(float64(s.firstDBm+s.offsetDB), p.NoiseDBm+r.MinSNRDB.Value))
	return p.report(r, number)
}

func (p *population) leave(tag uint64) codec.Request {
	r := p.user(uint32(tag >> 32))
	r.Op = codec.Release
	r = p.report(r, uint32(tag>>32))
	delete(p.signals, uint32(tag>>32))
	if p.Classifier != nil {
		r.Class = codec.Some(int(int32(tag)))
	}
	return r
}

// signalDBm draws the power that the base station receives from a user placed
// evenly over the cell.
func signalDBm(random *rand.Rand) float64 {
	const inner = nearestKm * nearestKm
	squareKm := inner + random.Float64()*(cellRadiusKm*cellRadiusKm-inner)
	loss := lossAtKm + lossPerDecade/2*math.Log10(squareKm) + shadowingDB*random.NormFloat64()
	return min(basePowerDBm+compensation*loss, maxPowerDBm) + controlErrorDB*random.NormFloat64() - loss
}
