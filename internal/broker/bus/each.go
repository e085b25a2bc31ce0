package bus

import (
	"errors"
	"slices"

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

// withoutRepeats keeps one cause that has failed many requests from filling the screen.
func withoutRepeats(errs []error) []error {
	errs = slices.DeleteFunc(errs, func(err error) bool { return err == nil })
	return slices.CompactFunc(errs, func(a, b error) bool { return a.Error() == b.Error() })
}
