package store

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
)

func TestASmallMaxPayloadIsRefused(t *testing.T) {
	rules := config.DefaultDeployment().Rules
	if small, usual := checkPayload(rules, 64<<10),
		checkPayload(rules, 1<<20); !errors.Is(small, ErrUnsuitable) || usual != nil {
		t.Errorf("64 KiB gives %v, and 1 MiB %v", small, usual)
	}
}

func TestASnapshotThatIsOnDiskIsAlwaysKept(t *testing.T) {
	const delay = 5 * time.Second
	var list []Snapshot
	for second := range 60 {
		now := time.Unix(int64(second), 0)
		list = worthKeeping(append([]Snapshot{{Time: now.UnixNano()}}, list...), now.Add(-delay))
		age := now.Sub(time.Unix(0, list[len(list)-1].Time))
		if len(list) > 4 || age > 2*delay || (second >= 5 && age < delay) {
			t.Fatalf("after %d s, the oldest of %d snapshots is %s old", second, len(list), age)
		}
	}
}

func TestDocumentsOfALaterReleaseAreRefused(t *testing.T) {
	if err := decode(fmt.Appendf(nil, `{"version": %d, "rules": "laid out anew"}`, core.Format+1),
		new(settings)); !errors.Is(err, core.ErrVersion) {
		t.Errorf("got %v", err)
	}
}

func TestAPolicyIsStoredInAFormatThatKnowsIt(t *testing.T) {
	const lastReleased = 3
	released := map[fit.Policy]int{
		"first-fit": 1, "next-fit": 1, "best-fit": 1, "same-fragility": 1, "refined-fit": 1, "least-waste": 2,
	}
	for _, policy := range fit.Policies() {
		d := config.DefaultDeployment()
		d.Rules.Policy = policy
		got := newSettings(d).Version
		if want, ok := released[policy]; ok && got != want {
			t.Errorf("%s is stored in format %d, but was released in %d", policy, got, want)
		} else if !ok && (got <= lastReleased || got > core.Format) {
			t.Errorf("%s is new, so its format, %d, must be over %d and at most core.Format", policy, got, lastReleased)
		}
	}
}

func TestAWorkerAdoptsARuleWhoseEarlierValueIsForgotten(t *testing.T) {
	p := provisioner{stored: newSettings(config.DefaultDeployment())}
	p.stored.History = &changes{First: p.stored.Rules}
	for n := range maxChanges { // which have pushed out the change to 1,000
		p.stored.Rules.MaxLiveItems = 2000 + n
		p.stored.History.Changes = append(p.stored.History.Changes, config.Change{Rules: p.stored.Rules})
	}
	p.worker.Deployment = config.DefaultDeployment()
	p.worker.Rules.MaxLiveItems = 1000
	if agreed, outdated, err := p.join(); err != nil || agreed.Rules != p.stored.Rules || len(outdated) != 1 {
		t.Errorf("it goes by %+v, with the outdated %v and %v", agreed.Rules, outdated, err)
	}
	p.worker.Rules.NoiseDBm = -90
	if _, _, err := p.join(); !errors.Is(err, config.ErrMismatch) {
		t.Errorf("a rule that cannot change gives %v", err)
	}
	p.stored.Rules, p.worker.Rules = config.DefaultRules(config.ByCell), config.MobileRules()
	if _, _, err := p.join(); !errors.Is(err, config.ErrMismatch) {
		t.Errorf("--mobile, which the namespace never had, gives %v", err)
	}
}
