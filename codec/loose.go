package codec

import "github.com/fragpack/fragpack/internal/spelling"

// fieldSet has a bit for each [spelling.Field].
type fieldSet uint32

const (
	weightFields fieldSet = 1<<spelling.W | 1<<spelling.F
	radioFields  fieldSet = 1<<spelling.Signal | 1<<spelling.MinSNR | 1<<spelling.Noise
	classField   fieldSet = 1 << spelling.Class
)

// looseKeys holds a record's values whose keys are not spelled exactly, until its end
// shows which of them count. A program may use such a key for something of its own,
// so one never replaces an exact key, and a value that would be a fault is passed over.
type looseKeys struct {
	found  fieldSet
	values [spelling.Count]token
}

// noteLoose keeps the entry that was just read, if its key can mean a field.
func (f *fields) noteLoose() {
	name := spelling.Read(f.key)
	if name.Field == spelling.None || name.FileOnly || !name.IsOwnUnit() {
		return
	}
	var trial Record
	trial.set(name.Field.String(), &f.value)
	if trial.Reason != "" || trial.MaxBins.Value < 0 {
		return
	}
	if f.loose == nil {
		f.loose = &looseKeys{}
	}
	f.loose.found |= 1 << name.Field
	f.loose.values[name.Field] = f.value
}

// apply sets the fields that exact keys have left open, and readies l for the next record.
func (l *looseKeys) apply(r *Record, exact fieldSet) {
	use := l.found &^ exact
	l.found = 0
	if use&(1<<spelling.Op) != 0 {
		r.set(spelling.Op.String(), &l.values[spelling.Op])
		if r.Op == Report {
			r.quirks |= looseReport
		}
	}
	// An item that exact keys describe in one way is not described again in another.
	if exact&weightFields != 0 {
		use &^= radioFields
	}
	if exact&radioFields != 0 {
		use &^= weightFields
	}
	if exact&(1<<spelling.F|1<<spelling.Signal) != 0 {
		use &^= classField
	}
	if exact&classField != 0 && r.Op == Release {
		use &^= weightFields | radioFields
	}
	for field := range spelling.Count {
		if use&(1<<field) != 0 {
			r.set(field.String(), &l.values[field])
		}
	}
}
