package codec

import (
	"fmt"
	"math"
	"unicode/utf8"

	"github.com/fragpack/fragpack/classes"
)

// Classifier completes requests under a deployment's settings.
type Classifier struct {
	scheme            *classes.Scheme
	noiseDBm, noiseMW float64
	cellClasses       int // 0 when classifying by fragility
	mobile            bool
}

// NewClassifier returns a classifier. The noise is for radio requests that name none.
func NewClassifier(scheme *classes.Scheme, noiseDBm float64) *Classifier {
	return &Classifier{scheme, noiseDBm, milliwatts(noiseDBm), 0, false}
}

// ByCell returns a classifier like c that takes the class from the cell, as
// [classes.OfCell] does. Its scheme then only bounds the fragilities.
func (c *Classifier) ByCell(classCount int) *Classifier {
	byCell := *c
	byCell.cellClasses = classCount
	return &byCell
}

// Mobile returns a classifier like c, which must be by cell, that takes reports and item_seq. An
// infeasible record then keeps its class, since it may be about a live item.
func (c *Classifier) Mobile() *Classifier {
	mobile := *c
	mobile.mobile = true
	return &mobile
}

// Classify checks a record and sets its Class and, from radio fields, its W
// and F. If it returns false, Reason and Detail say why the record has no class.
func (c *Classifier) Classify(r *Record) bool {
	r.ID, r.Cell = r.checkText("id", r.ID), r.checkText("cell", r.Cell)
	radio, byCell := r.isRadio(), c.cellClasses > 0
	c.checkMobile(r)
	if !byCell || r.Op == Release {
		r.MaxBins = Optional[int]{}
	}
	switch {
	case r.Reason != "":
	case r.ID == "":
		r.reject(Invalid, "id is missing")
	case r.Op == Update && !byCell:
		r.reject(Invalid,
			"an update needs --classify-by cell: by fragility, a new f may belong to another class; "+
				"release the item and assign it again")
	case r.MaxBins.Set && r.MaxBins.Value < 0:
		r.reject(Invalid, "max_bins must be a whole number, 0 or more")
	case r.Op == Release && byCell: // the cell and the id are enough, and the signal may have changed
	case r.Op == Report && !r.HasSize():
	case radio && (r.W != 0 || r.F != 0):
		r.reject(Invalid, "give w and f, or the radio fields, but not both")
	case r.Op == Release && r.Class.Set:
		if first, last := c.scheme.Range(); r.Class.Value < first || r.Class.Value > last {
			r.reject(OutOfRange, fmt.Sprintf("class %d is outside %d to %d", r.Class.Value, first, last))
		}
	case radio:
		c.fromRadio(r)
	default:
		c.fromWeights(r)
	}
	if r.Reason != "" && (r.Reason != Infeasible || !c.mobile) {
		r.Class, r.MaxBins = Optional[int]{}, Optional[int]{}
	} else if byCell {
		r.Class = Some(classes.OfCell(r.Cell, c.cellClasses))
	}
	return r.Class.Set
}

// checkMobile deals with what only a mobile deployment uses.
func (c *Classifier) checkMobile(r *Record) {
	switch {
	case !c.mobile:
		r.ItemSeq = 0
		if r.quirks&looseReport != 0 {
			r.Op = Assign // a loose key with an unfit value is the sender's own
		} else if r.Op == Report {
			r.reject(Invalid, "a report needs a deployment with --mobile; without it, assign the item and then update it")
		}
	case r.quirks&badItemSeq != 0:
		r.reject(Invalid, "item_seq must be a whole number from 0 to 2^64-1")
	case r.quirks&badOp != 0 && r.Reason == Invalid:
		r.Detail = `op must be "report", "assign", "update" or "release"`
	}
}

// checkText returns the text if an event can carry it.
func (r *Record) checkText(key, text string) string {
	switch {
	case len(text) > MaxTextBytes:
		r.reject(TooLarge, fmt.Sprintf("%s has %d bytes, over the limit of %d", key, len(text), MaxTextBytes))
	case !utf8.ValidString(text):
		r.reject(Invalid, key+" is not valid UTF-8")
	default:
		return text
	}
	return ""
}

func (c *Classifier) fromWeights(r *Record) {
	switch {
	case r.F == 0 && r.Op == Release:
		r.reject(Invalid, "a release needs class, f, or the radio fields")
	case r.F == 0:
		r.reject(Invalid, "f is missing")
	case r.W == 0 && r.Op != Release:
		r.reject(Invalid, "w is missing")
	case !(r.W >= 0 && r.F > 0) || math.IsInf(max(r.W, r.F), 0):
		r.reject(Invalid, "w and f must be finite and positive")
	case r.W > r.F && r.Op != Release:
		r.reject(Infeasible, fmt.Sprintf("weight %g exceeds fragility %g", r.W, r.F))
	default:
		c.setClass(r)
	}
}

// fromRadio solves SNR = s / (noise + interference) ≥ β for the interference.
// The channel's whole load may then reach s + s/β − noise.
func (c *Classifier) fromRadio(r *Record) {
	signal, noise, noiseMW := r.SignalDBm.Value, c.noiseDBm, c.noiseMW
	if r.NoiseDBm.Set {
		noise, noiseMW = r.NoiseDBm.Value, milliwatts(r.NoiseDBm.Value)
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
		if c.mobile { // a live user may have grown louder all the same
			r.W = min(milliwatts(signal), math.MaxFloat64)
		}
		r.reject(Infeasible, fmt.Sprintf("a signal of %g dBm over noise of %g dBm cannot reach an SNR of %g dB",
			signal, noise, r.MinSNRDB.Value))
	default:
		r.W = milliwatts(signal)
		r.F = r.W + max(0, milliwatts(bearable)-noiseMW)
		if r.W == 0 {
			r.reject(OutOfRange, fmt.Sprintf("a signal of %g dBm is too weak to weigh", signal))
		}
		c.setClass(r)
	}
}

// decibelSlack forgives the rounding of decimals when a user just reaches its SNR.
const decibelSlack = 1e-12

func (c *Classifier) setClass(r *Record) {
	r.Class.Value, r.Class.Set = c.scheme.Class(r.F)
	if !r.Class.Set {
		first, last := c.scheme.Range()
		low, _ := c.scheme.Bounds(first)
		_, high := c.scheme.Bounds(last)
		r.reject(OutOfRange, fmt.Sprintf("fragility %g is outside %g to %g", r.F, low, high))
	}
}
