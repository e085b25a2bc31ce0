package tail

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

const maxLineBytes = 1 << 20

// ReadPositions reads JSON lines with a class, a seq and perhaps a time, such as earlier output of Print.
// The last line of each class counts. IsListing says that the lines end with live items, which may not be all.
func ReadPositions(in io.Reader, name string) (_ []client.Position, isListing bool, _ error) {
	lines := bufio.NewScanner(transform.NewReader(in, unicode.BOMOverride(transform.Nop)))
	lines.Buffer(nil, maxLineBytes)
	positions, number := map[core.Class]client.Position{}, 0
	for lines.Scan() {
		number++
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		p, kind, err := parsePosition(lines.Bytes())
		positions[core.ClassNumbered(p.Class)], isListing = p, kind == codec.Live
		if err == nil && len(positions) > classes.MaxClasses+2 {
			err = fmt.Errorf("no namespace has over %d classes", classes.MaxClasses)
		}
		if err != nil {
			return nil, false, fmt.Errorf("%s:%d: each line must be a whole event, or have its class and its seq; "+
				"remove one that was cut short: %w", name, number, err)
		}
	}
	if err := lines.Err(); err != nil {
		return nil, false, fmt.Errorf("%s:%d: %w", name, number+1, err)
	}
	return slices.Collect(maps.Values(positions)), isListing, nil
}

// EndLastLine gives a file's last line its line break, if the output is about to append to that file.
func EndLastLine(file, out *os.File) error {
	read, readErr := file.Stat()
	written, writtenErr := out.Stat()
	last := []byte{'\n'}
	if readErr == nil && writtenErr == nil && os.SameFile(read, written) {
		_, _ = file.ReadAt(last, read.Size()-1) // an empty file has none
	}
	if last[0] == '\n' {
		return nil
	}
	_, err := out.WriteString("\n")
	return err
}

func parsePosition(line []byte) (p client.Position, kind codec.Kind, err error) {
	var keys struct {
		Kind  codec.Kind `json:"kind"`
		Class *int32     `json:"class"`
		Seq   *uint64    `json:"seq"`
		Time  time.Time  `json:"time"`
	}
	err = json.Unmarshal(line, &keys, json.MatchCaseInsensitiveNames(true))
	if err != nil || keys.Seq == nil {
		return p, "", cmp.Or(err, errors.New("it has no seq"))
	}
	if keys.Class != nil {
		p.Class = core.Class(*keys.Class).Number()
	}
	p.Seq = *keys.Seq
	if keys.Kind != codec.Live { // whose time is not that of an event
		p.Time = keys.Time
	}
	return p, keys.Kind, nil
}
