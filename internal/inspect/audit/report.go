package audit

import (
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/fragpack/fragpack/internal/core"
)

// maxListed bounds the violations that are described. All are counted.
const maxListed = 100

// Report is the result of an audit.
type Report struct {
	Classes int    `json:"classes"`
	Events  uint64 `json:"events"`  // read and checked
	Trimmed uint64 `json:"trimmed"` // gone before they could be read
	// PartlyChecked counts the events between the start of a trimmed log and its
	// snapshot. They are not checked against budgets, nor for needless moves.
	PartlyChecked uint64   `json:"partly_checked"`
	LiveItems     int      `json:"live_items"`
	Bins          int      `json:"bins"`
	Foreign       uint64   `json:"foreign"`          // messages that no worker wrote, and that hold no event
	Losses        []string `json:"losses,omitempty"` // the classes that have ever been restored or accepted a loss
	Violations    int      `json:"violations"`
	Details       []string `json:"details"`
}

func (r *Report) violate(class core.Class, seq uint64, what string) {
	r.Violations++
	if len(r.Details) < maxListed {
		r.Details = append(r.Details, fmt.Sprintf("class %s, event %d: %s", class, seq, what))
	}
}

// Err returns nil if the audit found nothing wrong.
func (r Report) Err() error {
	if r.Violations == 0 {
		return nil
	}
	return fmt.Errorf("the audit found violations: %d", r.Violations)
}

// WriteText writes the report for a terminal.
func (r Report) WriteText(out io.Writer) error {
	verdict, trimmed := "ok", ""
	if r.Violations > 0 {
		verdict = strings.Join(r.Details, "\n") + "\nFAILED"
	}
	if r.Trimmed > 0 {
		trimmed = fmt.Sprintf(" (%s older ones were trimmed)", humanize.Comma(int64(r.Trimmed)))
	}
	if r.Foreign > 0 {
		verdict = fmt.Sprintf("passed over %s messages that no worker wrote\n%s", humanize.Comma(int64(r.Foreign)), verdict)
	}
	if len(r.Losses) > 0 {
		verdict = fmt.Sprintf("after a restore or an accepted loss, the seq has once jumped in these classes: %s\n%s",
			strings.Join(r.Losses, ", "), verdict)
	}
	_, err := fmt.Fprintf(out, "%s: %s events in %d classes%s, %d violations; %s live items in %s bins\n", verdict,
		humanize.Comma(int64(r.Events)), r.Classes, trimmed, r.Violations,
		humanize.Comma(int64(r.LiveItems)), humanize.Comma(int64(r.Bins)))
	return err
}
