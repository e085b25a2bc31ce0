package codec

import (
	"fmt"
	"math"

	"github.com/fragpack/fragpack/classes"
)

// Classifier completes requests under a deployment's settings.
type Classifier struct {
	Scheme   *classes.Scheme
	NoiseDBm float64 // for radio requests that name none
}

// Classify checks a record and sets its Class and, from radio fields, its W
// and F. If it returns false, Reason and Detail say why the record has no class.
func (c *Classifier) Classify(r *Record) bool {
	r.ID, r.Cell = r.checkText("id", r.ID), r.checkText("cell", r.Cell)
	radio := r.SignalDBm.Set || r.MinSNRDB.Set || r.NoiseDBm.Set
	switch {
	case r.Reason != "":
	case r.ID == "":
		r.reject(Invalid, "id is missing")
	case radio && (r.W != 0 || r.F != 0):
		r.reject(Invalid, "give w and f, or the radio fields, but not both")
	case r.Op == Release && r.Class.Set:
		if first, last := c.Scheme.Range(); r.Class.Value < first || r.Class.Value > last {
			r.reject(OutOfRange, fmt.Sprintf("class %d is outside %d to %d", r.Class.Value, first, last))
		}
	case radio:
		c.fromRadio(r)
	default:
		c.fromWeights(r)
	}
	if r.Reason != "" {
		r.Class = Optional[int]{}
	}
	return r.Class.Set
}

func (c *Classifier) fromWeights(r *Record) {
	switch {
	case r.F == 0 && r.Op == Release:
		r.reject(Invalid, "a release needs class, f, or the radio fields")
	case r.F == 0:
		r.reject(Invalid, "f is missing")
	case r.W == 0 && r.Op == Assign:
		r.reject(Invalid, "w is missing")
	case !(r.W >= 0 && r.F > 0) || math.IsInf(max(r.W, r.F), 0):
		r.reject(Invalid, "w and f must be finite and positive")
	case r.W > r.F && r.Op == Assign:
		r.reject(Infeasible, fmt.Sprintf("weight %g exceeds fragility %g", r.W, r.F))
	default:
		c.setClass(r)
	}
}

// fromRadio solves SNR = s / (noise + interference) ≥ β for the interference.
// The channel's whole load may then reach s + s/β − noise.
func (c *Classifier) fromRadio(r *Record) {
	signal, noise := r.SignalDBm.Value, c.NoiseDBm
	if r.NoiseDBm.Set {
		noise = r.NoiseDBm.Value
	}
	bearable := signal - r.MinSNRDB.Value // dBm of noise and interference together
	switch {
	case !r.SignalDBm.Set:
		r.reject(Invalid, "signal_dbm is missing")
	case !r.MinSNRDB.Set:
		r.reject(Invalid, "min_snr_db is missing")
	case math.IsNaN(bearable - noise):
		r.reject(Invalid, "the radio fields must be finite")
	case bearable < noise-decibelSlack:
		r.reject(Infeasible, fmt.Sprintf("a signal of %g dBm over noise of %g dBm cannot reach an SNR of %g dB",
			signal, noise, r.MinSNRDB.Value))
	default:
		r.W = milliwatts(signal)
		r.F = r.W + max(0, milliwatts(bearable)-milliwatts(noise))
		if r.W == 0 {
			r.reject(OutOfRange, fmt.Sprintf("a signal of %g dBm is too weak to weigh", signal))
		}
		c.setClass(r)
	}
}

// decibelSlack forgives the rounding of decimals when a user just reaches its SNR.
const decibelSlack = 1e-12

func (c *Classifier) setClass(r *Record) {
	if r.Class.Value, r.Class.Set = c.Scheme.Class(r.F); !r.Class.Set {
		first, last := c.Scheme.Range()
		low, _ := c.Scheme.Bounds(first)
		_, high := c.Scheme.Bounds(last)
		r.reject(OutOfRange, fmt.Sprintf("fragility %g is outside %g to %g", r.F, low, high))
	}
}

// milliwatts returns 10^(dBm/10), with the same bits on every CPU. The last bit
// of math.Pow differs between them, and would turn a retry into id_in_use.
func milliwatts(dBm float64) float64 {
	whole := math.Floor(min(max(dBm, -4000), 4000) + 0.5)
	x := float64(min(max(dBm-whole, -1), 1) * (math.Ln10 / 10))
	sum := 0.0
	for _, coefficient := range expSeries {
		sum = math.FMA(sum, x, coefficient)
	}
	decibels := int(whole) + 4000 // keeps the division away from negative numbers
	return float64(sum * decibelSteps[decibels%10] * math.Pow10(decibels/10-400))
}

// expSeries is Taylor's series for e^x, last term first: enough for |x| < 0.12.
var expSeries = [...]float64{1.0 / 3628800, 1.0 / 362880, 1.0 / 40320, 1.0 / 5040, 1.0 / 720, 1.0 / 120, 1.0 / 24, 1.0 / 6, 1.0 / 2, 1, 1}

// decibelSteps[i] is 10^(i/10).
var decibelSteps = [10]float64{
	1, 1.2589254117941672104, 1.5848931924611134852, 1.9952623149688796014, 2.5118864315095801111,
	3.1622776601683793320, 3.9810717055349725077, 5.0118723362727228500, 6.3095734448019324943, 7.9432823472428150207,
}
