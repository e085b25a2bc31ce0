package playback

import (
	"errors"
	"fmt"
	"math"

	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
)

// Station says how the stations of a mobile deployment report. The zero Station sends every reading as it is.
type Station struct {
	ReportEvery config.Duration
	FadeMargin  float64 // in dB
}

// AddFlags binds the settings to flags.
func (s *Station) AddFlags(flags *pflag.FlagSet) {
	flags.TextVar(&s.ReportEvery, "report-every", s.ReportEvery,
		"under --mobile, send a user's readings at least this `duration` apart, and judge by all of them")
	flags.Float64Var(&s.FadeMargin, "fade-margin", s.FadeMargin,
		"under --mobile, ask for so many `dB` more SNR than each user needs")
}

// Check names a setting that cannot work under some rules.
func (s Station) Check(rules config.Rules) error {
	switch {
	case s != Station{} && !rules.Mobile:
		return errors.New("--report-every and --fade-margin need --mobile")
	case s.ReportEvery < 0:
		return fmt.Errorf("report-every is %s; use a positive time", s.ReportEvery)
	case rules.TTL > 0 && s.ReportEvery >= rules.TTL:
		return fmt.Errorf("report-every is %s; use a time under the ttl, or users would expire between reports",
			s.ReportEvery)
	case !(0 <= s.FadeMargin && s.FadeMargin <= 100):
		return fmt.Errorf("fade-margin is %g; use 0 to 100 dB", s.FadeMargin)
	}
	return nil
}

// isDue reports whether a device's reading is sent. A modem's clock jitters, so a tenth of the time too early
// will do. It is also sent if the next, at the same pace, would come too late to keep the user.
func (s Station) isDue(d *device, at int64, ttl config.Duration) bool {
	waited, pace := config.Duration(at-d.sentAt), config.Duration(at-d.readAt)
	return waited >= s.ReportEvery/10*9 || (ttl > 0 && waited+pace > ttl)
}

// withMargin returns the request for a classified reading. A user who has less than
// the margin to spare asks for a channel of its own, so the margin makes nobody infeasible.
func (s Station) withMargin(reading *codec.Record, noiseDBm float64) codec.Record {
	r, noise := *reading, 0.0
	if r.SignalDBm.Set {
		if r.NoiseDBm.Set {
			noiseDBm = r.NoiseDBm.Value
		}
		noise = math.Pow(10, noiseDBm/10)
	}
	r.SignalDBm, r.MinSNRDB, r.NoiseDBm = codec.Optional[float64]{}, codec.Optional[float64]{}, codec.Optional[float64]{}
	r.F = r.W + max(0, (r.F-r.W+noise)/math.Pow(10, s.FadeMargin/10)-noise)
	return r
}
