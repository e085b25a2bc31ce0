package ask

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

// fill admits calls of a sender until one is refused.
func fill(a *admission, sender string, work int) (tickets []ticket) {
	for {
		t := ticket{sender: sender, issued: time.Now()}
		if a.resize(&t, work) != nil {
			return tickets
		}
		tickets = append(tickets, t)
	}
}

func TestAFullWindowStillHasRoomForTheShareOfOthers(t *testing.T) {
	a := &admission{bySender: map[string]int{}}
	if a.isOverloaded() || len(fill(a, "first", 1000)) != 10 || !a.isOverloaded() {
		t.Fatalf("one sender holds %d", a.held)
	}
	if got := len(fill(a, "second", 1000)); got != 5 {
		t.Errorf("the second sender gets %d calls in", got)
	}
	if len(fill(a, "third", 1000)) == 0 {
		t.Error("a third sender gets none")
	}
	senders := 0
	for ; len(fill(a, fmt.Sprint(senders), callWork+1)) > 0; senders++ {
		continue
	}
	if senders < 2000 || a.held > MaxWork {
		t.Errorf("%d light senders got in, and all hold %d", senders, a.held)
	}
}

// The pipeline answers in order, at a fixed rate. Two senders send all that is admitted, and one starts late.
func TestTheWaitStaysShortAndTheSharesEqualAtAnySpeed(t *testing.T) {
	for _, perSecond := range []int{5_000, 50_000, 500_000} {
		synctest.Test(t, func(t *testing.T) {
			a, answered := &admission{bySender: map[string]int{}}, map[string]int{}
			var queue []ticket
			var longest time.Duration
			for began := time.Now(); time.Since(began) < time.Minute; queue = queue[1:] {
				queue = append(queue, fill(a, "early", 500)...)
				if time.Since(began) > 5*time.Second {
					queue = append(queue, fill(a, "late", 500)...)
				}
				time.Sleep(500 * time.Second / time.Duration(perSecond))
				a.release(queue[0], true)
				if time.Since(began) > 20*time.Second {
					answered[queue[0].sender]++
					longest = max(longest, time.Since(queue[0].issued))
				}
			}
			early, late := answered["early"], answered["late"]
			if longest > 3*time.Second || 5*min(early, late) < 2*(early+late) {
				t.Errorf("at %d a second, calls waited up to %s, and the senders got %v", perSecond, longest, answered)
			}
		})
	}
}

func TestSendersAreToldApartByTheirInboxes(t *testing.T) {
	for address, want := range map[string]string{"_INBOX.abc.1": "_INBOX.abc", "_INBOX.abc": "_INBOX", "x": "", "": ""} {
		if got := senderOf(address); got != want {
			t.Errorf("%q is from %q, want %q", address, got, want)
		}
	}
}

func TestALargeCallGetsInAmongManySmallOnes(t *testing.T) {
	a := &admission{bySender: map[string]int{}}
	for n := 0; a.held < leastWindow; n++ {
		if err := a.resize(&ticket{sender: fmt.Sprint(n % 100), issued: time.Now()}, callWork+1); err != nil {
			t.Fatal(err)
		}
	}
	if got := len(fill(a, "large", 2000)); got != 1 {
		t.Errorf("%d large calls get in", got)
	}
}
