package store

import (
	"cmp"
	"fmt"
	"math"
	"strings"

	"github.com/fragpack/fragpack/config"
)

// When an account is full, the server refuses every write, also the snapshots and
// checkpoints that trimming waits for. So in a small account each stream gets a limit
// of its own, and together they stay under the account's.

// quota holds the limits that are not among the user's settings. It is zero where there is room to spare.
type quota struct {
	Events    config.Size `json:"events"`
	Snapshots config.Size `json:"snapshots"`
	Bucket    config.Size `json:"bucket"` // for each
}

const (
	mib       config.Size = 1 << 20
	unlimited config.Size = math.MaxInt64

	leastBacklog            = 16 * mib
	leastBucket, mostBucket = mib, 16 * mib
	leastHistory            = 12 * mib // events and snapshots together

	// roundRoom is what the classes stream needs beside an arrival's own bytes: the rest of the
	// partitioner's round, and the reasons for rejecting every record.
	roundRoom = 13 * mib
)

// bucketFloor leaves each class 2 KiB for its list of snapshots.
func bucketFloor(rules config.Rules) config.Size {
	return max(leastBucket, config.Size(rules.ClassCount)<<11)
}

// leastRoom returns the room that some settings need. A zero setting is one that may be cut to fit.
func leastRoom(rules config.Rules, s config.Storage) config.Size {
	// The events get two thirds of the history, which leaves a third of the retention
	// for those that wait for a snapshot. A twentieth of all stays free.
	need := 2*max(s.MaxBacklog, leastBacklog) + max(2*s.Retention.Size, leastHistory) + 3*bucketFloor(rules)
	return (need + need/19 + mib) / mib * mib
}

// fit returns the settings of a deployment that has the given room. It cuts the sizes
// that are zero in fixed.
func (a account) fit(d config.Deployment, room config.Size, fixed config.Storage) (settings, error) {
	storage, limits := &d.Storage, a.tier(d.Storage.Replicas).Limits
	wish := 2*storage.MaxBacklog + 3*max(storage.Retention.Size, config.DefaultDeployment().Storage.Retention.Size)
	if !limits.MaxBytesRequired && limits.StoreMaxStreamBytes <= 0 && room/2 >= wish {
		return newSettings(d), nil
	}
	if storage.Retention == (config.Retention{}) {
		return settings{}, fmt.Errorf("%w: its max_file or max_bytes_required bounds the events, "+
			"so they cannot be kept forever; give --retention an age or a size", ErrUnsuitable)
	}
	each := unlimited
	if limits.StoreMaxStreamBytes > 0 {
		each = config.Size(limits.StoreMaxStreamBytes)
	}
	need, largest := leastRoom(d.Rules, fixed), max(fixed.MaxBacklog, leastBacklog, fixed.Retention.Size/3*4)
	if need > room {
		return settings{}, fmt.Errorf("%w: max_file leaves at most %s for each replica, "+
			"and the deployment needs %s; %s", ErrUnsuitable, room/mib*mib, need, howToNeedLess(d.Rules, fixed))
	}
	if largest > each {
		return settings{}, fmt.Errorf("%w: the account's disk_max_stream_bytes is %s, and one stream needs %s; %s",
			ErrUnsuitable, each, largest, howToNeedLess(d.Rules, fixed))
	}

	// A quarter of the room is left to others, unless the settings need it.
	least := need - need/20
	budget := max(min(wish, room/4*3), least)
	share := func(parts, floor, ceiling config.Size) config.Size {
		return min(floor+(budget-least)/parts/mib*mib, ceiling, each)
	}
	q := quota{Bucket: share(64, bucketFloor(d.Rules), mostBucket)}
	storage.MaxBacklog = cmp.Or(fixed.MaxBacklog, share(10, leastBacklog, storage.MaxBacklog))
	history := budget - 2*storage.MaxBacklog - 3*q.Bucket
	q.Events, q.Snapshots = min(history/3*2/mib*mib, each), min(history/3/mib*mib, each)
	if fixed.Retention.Size == 0 { // an age alone would let the log fill
		storage.Retention.Size = min(cmp.Or(storage.Retention.Size, unlimited), q.Events/2)
	}
	fitted := newSettings(d)
	fitted.Quota = q
	return fitted, nil
}

func howToNeedLess(rules config.Rules, fixed config.Storage) string {
	var flags []string
	if bucketFloor(rules) > leastBucket {
		flags = append(flags, fmt.Sprint("--class-count, now ", rules.ClassCount))
	}
	if fixed.MaxBacklog > leastBacklog {
		flags = append(flags, "--max-backlog, now "+fixed.MaxBacklog.String())
	}
	if 2*fixed.Retention.Size > leastHistory {
		flags = append(flags, "the size in --retention, now "+fixed.Retention.Size.String())
	}
	if flags == nil {
		return "no flag lowers that, so have the limit raised"
	}
	return "lower " + strings.Join(flags, ", or ")
}
