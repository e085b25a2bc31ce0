package core

import (
	"strconv"
	"strings"
)

const commitVersion = "1"

// Commit says where a class stands after a frame of events. It is stored in the
// frame's header.
type Commit struct {
	Seq         uint64   // of the class's latest event
	Position    Position // every request up to here is answered
	Items, Bins int
	Fill        float64 // Σ w/f
	Writer      string  // a random token, by which a packer recognizes its own commits
	Skipped     uint64  // how many seqs up to Seq were left out after a loss
	Counts
	Effective EffectiveRules // on which the frame's events were decided, from format 3 on
}

// Counts says how many of a class's events so far were of some kinds.
type Counts struct {
	Expired, Dropped uint64
	Moved, Stale     uint64 // stored from format 3 on
}

// Unasked returns how many of the events answer no request.
func (c Counts) Unasked() uint64 { return c.Expired + c.Dropped }

// Requests returns how many requests the class has answered.
func (c Commit) Requests() uint64 { return c.Seq - c.Unasked() - c.Skipped }

// Text returns the commit in its stored form: the version, then the fields, with spaces between.
func (c Commit) Text() string {
	b := append(make([]byte, 0, 192), commitVersion...)
	for _, n := range [...]uint64{
		c.Seq, uint64(c.Position.Stamp), c.Position.Arrival, uint64(c.Position.Index),
		uint64(c.Items), uint64(c.Bins), uint64(c.Fill * 1000),
	} {
		b = strconv.AppendUint(append(b, ' '), n, 10)
	}
	b = append(append(b, ' '), c.Writer...)
	// Readers that do not know the further fields pass over them.
	optional, hasRules := []uint64{c.Expired, c.Skipped, c.Moved, c.Stale}, c.Effective != EffectiveRules{}
	for !hasRules && len(optional) > 0 && (len(optional) > 2 || optional[len(optional)-1] == 0) {
		optional = optional[:len(optional)-1]
	}
	for _, n := range optional {
		b = strconv.AppendUint(append(b, ' '), n, 10)
	}
	if hasRules {
		b, _ = c.Effective.AppendText(append(b, ' ')) // it never fails
	}
	if c.Dropped > 0 {
		b = strconv.AppendUint(append(b, ' '), c.Dropped, 10)
	}
	return string(b)
}

// MarshalText implements [encoding.TextMarshaler].
func (c Commit) MarshalText() ([]byte, error) { return []byte(c.Text()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (c *Commit) UnmarshalText(text []byte) (err error) {
	*c, err = ParseCommit(string(text))
	return err
}

// ParseCommit reads what [Commit.Text] wrote.
func ParseCommit(text string) (Commit, error) {
	var n [7]uint64
	parts := strings.Fields(text)
	if len(parts) > 1 && parts[0] != commitVersion && strings.Trim(parts[0], "0123456789") == "" {
		return Commit{}, ErrVersion
	}
	if len(parts) < len(n)+2 || parts[0] != commitVersion {
		return Commit{}, ErrForeign
	}
	for i := range n {
		var err error
		n[i], err = strconv.ParseUint(parts[i+1], 10, 64)
		if err != nil {
			return Commit{}, ErrForeign
		}
	}
	var optional [4]uint64
	for i, text := range parts[9:min(len(parts), 9+len(optional))] {
		optional[i], _ = strconv.ParseUint(text, 10, 64) // only reports use them
	}
	counts := Counts{Expired: optional[0], Moved: optional[2], Stale: optional[3]}
	rest := parts[min(len(parts), 9+len(optional)):]
	var effective EffectiveRules
	if len(rest) > 0 && effective.UnmarshalText([]byte(rest[0])) != nil {
		return Commit{}, ErrForeign
	}
	if len(rest) > 1 {
		counts.Dropped, _ = strconv.ParseUint(rest[1], 10, 64)
	}
	return Commit{
		Seq: n[0], Position: Position{int64(n[1]), n[2], uint32(n[3])},
		Items: int(n[4]), Bins: int(n[5]), Fill: float64(n[6]) / 1000,
		Writer: parts[8], Skipped: optional[1], Counts: counts, Effective: effective,
	}, nil
}
