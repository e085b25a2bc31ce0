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

// Users yields radio users for ever, dealt over the cells in turn. The same seed
// gives the same users. Those who are out of coverage never ask.
//
// A classifier lets them leave by class, which is the cheapest release. With
// nil, the tags must not be given to Leave.
func Users(run string, cells int, seed uint64, noiseDBm float64, classifier *codec.Classifier) Workload {
	random := rand.New(rand.NewPCG(seed, 1))
	names := []string{run}
	if cells > 1 {
		names = make([]string, cells)
		for i := range names {
			names[i] = cellName(run, strconv.Itoa(i))
		}
	}
	user := func(number uint32) codec.Request {
		var raw [4]byte
		binary.BigEndian.PutUint32(raw[:], number)
		id := hex.AppendEncode(append(make([]byte, 0, 32), run...), raw[:])
		return codec.Request{ID: string(id), Cell: names[int(number)%len(names)]}
	}
	var count uint32
	return Workload{
		Next: func() (codec.Request, uint64, error) {
			r := user(count)
			for range coverageTries {
				r.SignalDBm, r.MinSNRDB = codec.Some(signalDBm(random)), codec.Some(serviceSNRs[random.IntN(len(serviceSNRs))])
				if r.SignalDBm.Value-noiseDBm < r.MinSNRDB.Value {
					continue
				}
				tag := uint64(count) << 32
				count++
				if classifier != nil {
					trial := codec.Record{Request: r}
					classifier.Classify(&trial)
					tag |= uint64(uint32(trial.Class.Value))
				}
				return r, tag, nil
			}
			return r, 0, errors.New("the deployment's noise leaves no radio user in coverage")
		},
		Leave: func(tag uint64) codec.Request {
			r := user(uint32(tag >> 32))
			r.Op, r.Class = codec.Release, codec.Some(int(int32(tag)))
			return r
		},
	}
}

// signalDBm draws the power that the base station receives from a user placed
// evenly over the cell.
func signalDBm(random *rand.Rand) float64 {
	const inner = nearestKm * nearestKm
	squareKm := inner + random.Float64()*(cellRadiusKm*cellRadiusKm-inner)
	loss := lossAtKm + lossPerDecade/2*math.Log10(squareKm) + shadowingDB*random.NormFloat64()
	return min(basePowerDBm+compensation*loss, maxPowerDBm) + controlErrorDB*random.NormFloat64() - loss
}
