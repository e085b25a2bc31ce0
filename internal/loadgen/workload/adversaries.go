package workload

import (
	"fmt"
	"io"
	"math"

	"github.com/fragpack/fragpack/codec"
)

// maxSequence bounds an adversary's items.
const maxSequence = 20_000_000

func checkSize(k, n int, items float64) error {
	if k < 2 || n < 1 || items > maxSequence {
		return fmt.Errorf("k must be 2 or more and n 1 or more, and together they may make %d items, not %.0f",
			maxSequence, items)
	}
	return nil
}

// AnyFit is the sequence of Theorem 2. Each heavy, sturdy item is followed by a
// light, fragile one that closes its bin: kn bins where n+1 would do.
func AnyFit(run string, k, n int) (Workload, error) {
	pairs := float64(k) * float64(n)
	return sequence(run, 2*k*n, n+1, func(i int) (w, f float64) {
		if i%2 == 0 {
			return 1 - 1/pairs, float64(k)
		}
		return 1 / pairs, 1
	}), checkSize(k, n, 2*pairs)
}

// NextFit is the sequence of Lemma 1, for classes of ratio r. Large items from
// the top of class 0 alternate with tiny ones from its bottom, so next fit puts
// one of each in a bin. The optimum fills about n bins exactly with the large
// ones, and one with the tiny ones.
//
// The large items weigh 1/p and 1/q of their fragility in turn, and any two
// together just overflow a bin of limit 1. If 2r is whole, p = q = 2r.
func NextFit(run string, r float64, n int) (Workload, error) {
	if err := checkSize(2, n, 4*r*float64(n)); err != nil {
		return Workload{}, err
	}
	p, q := shares(r)
	large, bins := p*n, n
	if p != q {
		games := (n + p + q - 1) / (p + q)
		large, bins = 2*p*q*games, (p+q)*games
	}
	tiny := 1 / float64(large)
	sturdy := r - min(r*tiny, r-1)/2 // as printed it is r, which is in the next class
	return sequence(run, 2*large, bins+1, func(i int) (w, f float64) {
		switch i % 4 {
		case 0:
			return sturdy / float64(p), sturdy
		case 2:
			return sturdy / float64(q), sturdy
		default:
			return tiny, 1
		}
	}), checkSize(2, n, 2*float64(large))
}

// shares returns the p and q with the least 1/p + 1/q that is 1/r or more.
func shares(r float64) (p, q int) {
	const (
		mostShare  = 0.75 // of a bin of limit 1, which leaves room for a tiny item
		mostUneven = 8    // keeps the sequence short
	)
	p = int(2 * r)
	q = p
	for a := p; r/float64(a) <= mostShare && 2*r != math.Floor(2*r); a-- {
		b := min(int(1/(1/r-1/float64(a))), mostUneven*a)
		if (a+b)*p*q < (p+q)*a*b {
			p, q = a, b
		}
	}
	return p, q
}

// The adversary of Theorem 1. With this ε every value is exact in binary, and
// no item of one game can share a bin with one of the next.
const (
	epsilon   = 1.0 / 16
	gameScale = 32
	quarter   = 1.0 / 4
)

type item struct{ w, f float64 }

// nextMove returns the item that follows those placed in the given bins. Once
// the game is over, it returns the game's optimum instead.
func nextMove[Bin comparable](bins []Bin) (next item, optimum int) {
	fragile, sturdy := item{epsilon, quarter + epsilon}, item{quarter, 1}
	filler := item{quarter - epsilon, quarter + epsilon}
	switch played := len(bins); {
	case played == 2 && bins[0] != bins[1]: // case 1
		return item{}, 1
	case played < 4:
		return [...]item{fragile, sturdy}[played%2], 0
	case played == 6:
		return item{}, 2
	case bins[2] == bins[3]: // case 2.1
		return [...]item{filler, sturdy}[played%2], 0
	case played == 4: // the paper's (ε, 1/2 + ε) would leave room for the filler
		return item{2 * epsilon, 2*quarter + 2*epsilon}, 0
	case bins[4] == bins[2]: // case 2.2.1
		return filler, 0
	case bins[4] == bins[3]: // case 2.2.2
		return item{quarter + epsilon, 1}, 0
	default: // case 2.2.3
		return item{}, 2
	}
}

// LowerBound is the adaptive adversary of Theorem 1, which forces twice the
// optimum on any policy. It plays as many games as fit between two fragilities.
func LowerBound(run string, minF, maxF float64) (Workload, error) {
	type bin struct{ class, number int }
	_, exponent := math.Frexp(minF / (quarter + epsilon))
	scale := math.Ldexp(1, exponent)
	if scale > maxF {
		return Workload{}, fmt.Errorf("the fragilities %g to %g are too narrow for one game of the adversary", minF, maxF)
	}
	var game []bin
	played, optimum := 0, 0
	return Workload{
		Next: func() (codec.Request, uint64, error) {
			if scale > maxF {
				return codec.Request{}, 0, io.EOF
			}
			it, _ := nextMove(game)
			played++
			return codec.Request{ID: fmt.Sprint(played), Cell: run, W: it.w * scale, F: it.f * scale}, 0, nil
		},
		Observe: func(e codec.Event) {
			game = append(game, bin{e.Class.Value, e.Bin})
			if _, bins := nextMove(game); bins > 0 {
				game, scale, optimum = nil, scale*gameScale, optimum+bins
			}
		},
		Optimum: func() int { return optimum },
	}, nil
}
