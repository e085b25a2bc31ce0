// Package files packs files with the deployment's own engine and no bus. It also
// compares policies and ratios on them, and sizes their cells.
package files

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/files/playback"
)

// Reporter hears what happens along the way.
type Reporter interface {
	Progress(line string)
	Notice(line string)
	Accept() // hears that some row was packed
	Reject(file string, line int, reason codec.Reason, detail string)
}

// Input is the input of a command.
type Input struct {
	Paths    []string // "-" is Stdin
	Pool     bool     // they are one log, instead of one each
	Stdin    io.Reader
	Options  itemfile.Options
	Station  playback.Station
	Reporter Reporter
}

// each calls body for every log that opens. One that fails does not stop the rest.
func (f Input) each(ctx context.Context, body func(*playback.Rows) error) (err error) {
	f.Options.Notice, f.Options.Described = f.Reporter.Notice, map[string]bool{}
	size, passed := 1, 0
	if f.Pool {
		size = len(f.Paths)
	}
	for paths := range slices.Chunk(f.Paths, size) {
		input := playback.Input{Paths: paths, Stdin: f.Stdin, Options: f.Options, Progress: f.Reporter.Progress}
		rows, logErr := playback.Open(ctx, input)
		if logErr == nil {
			logErr = errors.Join(body(rows), rows.Close())
		}
		if !f.Pool && passed+1 < len(f.Paths) && f.Options.PassOver(paths[0], logErr) {
			passed++
		} else {
			err = errors.Join(err, logErr)
		}
	}
	return err
}

// play visits each step of a log with the row that led to it, and reports the rows that are rejected.
func (f Input) play(
	ctx context.Context, rows *playback.Rows, player *playback.Player, visit func(*playback.Row, *playback.Step),
) (err error) {
	var row playback.Row
	player.Station = f.Station
	early, repeats, remeasured := 0, 0, false
	judge := func(s *playback.Step) {
		switch {
		case s.Why == playback.HandedOut, s.Cause != "":
		case row.Replayed && s.Reason == codec.UnknownID:
			early++
			return
		case s.Kind == codec.Rejected:
			f.Reporter.Reject(row.File, row.Line, s.Reason, s.Detail)
			remeasured = remeasured || s.Reason == codec.IDInUse
		case s.Kind == codec.Duplicate && row.Op != codec.Report:
			repeats++
		default:
			f.Reporter.Accept()
		}
		visit(&row, s)
	}
	for row, err = rows.Next(ctx); err == nil; row, err = rows.Next(ctx) {
		player.Play(&row, judge)
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if repeats > 0 {
		f.Reporter.Notice(fmt.Sprintf("%s: %s rows repeat a live item, and take no further room",
			rows.Name, humanize.Comma(int64(repeats))))
	}
	if remeasured && !f.Options.Updates {
		f.Reporter.Notice(rows.Name +
			": if the file measures one device many times, give --mobile, or --classify-by cell --updates")
	}
	if early > 0 {
		f.Reporter.Notice(fmt.Sprintf("%s: passed over %s releases and updates of items that arrived before the "+
			"recording began", rows.Name, humanize.Comma(int64(early))))
	}
	return nil
}
