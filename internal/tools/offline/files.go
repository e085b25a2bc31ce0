// Package offline packs files with the deployment's own engine and no bus, and
// compares policies and ratios on them.
package offline

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/human"
	"github.com/fragpack/fragpack/internal/tools/itemfile"
)

// Reporter hears what happens along the way.
type Reporter interface {
	Progress(line string)
	Notice(line string)
	Accept() // hears that some row was packed
	Reject(file string, line int, reason codec.Reason, detail string)
}

// Files is the input of a command.
type Files struct {
	Paths    []string // "-" is Stdin
	Stdin    io.Reader
	Options  itemfile.Options
	Reporter Reporter
}

const progressRows = 4096

// decider answers a row.
type decider func(*itemfile.Row) codec.Event

// each calls body for every file that opens. One that fails does not stop the rest.
func (f Files) each(body func(*itemfile.Reader) error) (err error) {
	f.Options.Notice = f.Reporter.Notice
	for _, path := range f.Paths {
		rows, openErr := itemfile.Open(path, f.Stdin, f.Options)
		err = errors.Join(err, openErr)
		if openErr == nil {
			err = errors.Join(err, body(rows), rows.Close())
		}
	}
	return err
}

// read visits the event of each row, and reports the rows that are rejected.
func (f Files) read(ctx context.Context, rows *itemfile.Reader, decide decider, visit func(*codec.Event)) error {
	early, repeats, remeasured := 0, 0, false
	for count := 1; ; count++ {
		row, err := rows.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		e := decide(&row)
		switch {
		case row.Replayed && e.Reason == codec.UnknownID:
			early++
			continue
		case e.Kind == codec.Rejected:
			f.Reporter.Reject(rows.Name, row.Line, e.Reason, e.Detail)
			remeasured = remeasured || e.Reason == codec.IDInUse
		case e.Kind == codec.Duplicate:
			repeats++
		default:
			f.Reporter.Accept()
		}
		visit(&e)
		if count%progressRows == 0 {
			if err := ctx.Err(); err != nil {
				return err
			}
			f.Reporter.Progress(progress(rows, count))
		}
	}
	if repeats > 0 {
		f.Reporter.Notice(fmt.Sprintf("%s: %s rows repeat a live item, and take no further room",
			rows.Name, human.Count(repeats)))
	}
	if remeasured && !rows.Updates {
		f.Reporter.Notice(rows.Name + ": if the file measures one device many times, give --classify-by cell --updates")
	}
	if early > 0 {
		f.Reporter.Notice(fmt.Sprintf("%s: passed over %s releases and updates of items that arrived before the "+
			"recording began", rows.Name, human.Count(early)))
	}
	return nil
}

func progress(rows *itemfile.Reader, count int) string {
	line := human.Count(count) + " rows"
	if read, size := rows.Progress(); size > 0 {
		line += fmt.Sprintf(", %d%%", 100*read/size)
	}
	return line + " of " + rows.Name
}
