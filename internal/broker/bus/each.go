package bus

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// atOnce is how many small requests one task may have out.
const atOnce = 64

// ForEach makes a request for each of some things, many at a time, so that a long round trip
// is paid only a few times. It returns the results in their order, and all the errors.
func ForEach[Thing, Result any](things []Thing, request func(Thing) (Result, error)) ([]Result, error) {
	results, errs := make([]Result, len(things)), make([]error, len(things))
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i, thing := range things {
		group.Go(func() error {
			results[i], errs[i] = request(thing)
			return nil
		})
	}
	return results, errors.Join(group.Wait(), errors.Join(withoutRepeats(errs)...))
}

// ForEachLarge is ForEach for replies that may be large, and would all time out together on a narrow link. It makes
// the requests in waves that take about a second each. It stops after a wave that has an error.
func ForEachLarge[Thing, Result any](things []Thing, request func(Thing) (Result, error)) ([]Result, error) {
	const mostGrowth = 8
	results := make([]Result, len(things))
	for done, wave := 0, 1; done < len(things); {
		began := time.Now()
		some, err := ForEach(things[done:min(done+wave, len(things))], request)
		done += copy(results[done:], some)
		if err != nil {
			return results, err
		}
		growth := min(1/time.Since(began).Seconds(), mostGrowth)
		wave = min(max(int(float64(wave)*growth), 1), atOnce)
	}
	return results, nil
}

// withoutRepeats keeps one cause that has failed many requests from filling the screen.
func withoutRepeats(errs []error) []error {
	errs = slices.DeleteFunc(errs, func(err error) bool { return err == nil })
	return slices.CompactFunc(errs, func(a, b error) bool { return rootOf(a).Error() == rootOf(b).Error() })
}

func rootOf(err error) error {
	if cause := errors.Unwrap(err); cause != nil {
		return rootOf(cause)
	}
	return err
}
