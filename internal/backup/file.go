// Package backup saves a deployment to a file, restores it, and removes it.
//
// Classes are independent, so a backup needs no common moment. It holds each class's state as of an exact seq.
package backup

import (
	"archive/tar"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"path"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// A backup is a tar archive under gzip, whose checksum covers all of it. Its entries come in this order:
//
//	fragpack.json          a [header]
//	consumers/NAME         each durable consumer's place
//	classes/N/class.json   a [class], and after it
//	classes/N/chunk-I      each chunk of its snapshot
//	end.json               a [Summary]
const (
	version                     = 1
	headerName, endName         = "fragpack.json", "end.json"
	consumersDir, classFileName = "consumers/", "class.json"
	// maxEntryBytes is far above a chunk, and above the settings or a place in the largest namespace.
	maxEntryBytes = 16 << 20
	chunkBytes    = 256 << 10
)

type header struct {
	Version int `json:"version"`
}

// class is all of a class's state but its items.
type class struct {
	Class  core.Class  `json:"class"`
	Commit core.Commit `json:"commit"`
	// Clock is the class's as of Time, in Unix milliseconds. Its deadlines count from there after a restore.
	Clock core.Clock `json:"clock"`
	Time  int64      `json:"time"`

	Point   frame.Point `json:"point"` // that each chunk names
	Chunks  int         `json:"chunks"`
	Records int         `json:"records"` // items and tombstones
}

// Summary describes a backup.
type Summary struct {
	Namespace string        `json:"namespace"`
	Time      time.Time     `json:"time"`
	Settings  store.History `json:"settings"`
	Classes   int           `json:"classes"`
	Items     int           `json:"live_items"`
	// Busy says that events were decided while the backup was made, and Served that a worker ran.
	Busy       bool `json:"busy"`
	Served     bool `json:"served"`
	Unanswered bool `json:"unanswered"` // some requests were, and are left out
}

type writer struct {
	zip     *gzip.Writer
	archive *tar.Writer
	err     error // the first
	// rests has it take a third of a core at most, since the workers may be on the same machine.
	rests bool
}

func newWriter(out io.Writer) *writer {
	zip, _ := gzip.NewWriterLevel(out, gzip.BestSpeed) // the level is valid
	w := &writer{zip: zip, archive: tar.NewWriter(zip)}
	putJSON(w, headerName, header{version})
	return w
}

func (w *writer) put(name string, data []byte) {
	if w.err == nil {
		w.err = w.archive.WriteHeader(&tar.Header{Name: name, Size: int64(len(data)), Mode: 0o600, ModTime: time.Now()})
	}
	if w.err == nil {
		_, w.err = w.archive.Write(data)
	}
}

type entry interface {
	header | class | Summary | cursor.Cursor
}

func putJSON[T entry](w *writer, name string, value T) {
	data, err := json.Marshal(value, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
	w.err = errors.Join(w.err, err)
	w.put(name, data)
}

func (w *writer) putClass(c class, chunks [][]byte) {
	dir := "classes/" + c.Class.String() + "/"
	putJSON(w, dir+classFileName, c)
	for i, chunk := range chunks {
		began := time.Now()
		w.put(fmt.Sprint(dir, "chunk-", i), chunk)
		if w.rests {
			time.Sleep(min(2*time.Since(began), 20*time.Millisecond))
		}
	}
}

func (w *writer) close(summary Summary) error {
	putJSON(w, endName, summary)
	if w.err != nil {
		return w.err
	}
	return errors.Join(w.archive.Close(), w.zip.Close())
}

// errDamaged begins every complaint about a file's contents.
var errDamaged = errors.New("the backup is damaged or cut short")

// visitor takes the parts of a backup. Items must be called, and gives the class's a chunk at a time.
type visitor struct {
	consumer func(name string, place *cursor.Cursor) error
	class    func(c class, items func(visit func([]frame.Item)) error) error
}

type reader struct{ archive *tar.Reader }

// read goes through a whole backup.
func read(in io.Reader, v visitor) (summary Summary, err error) {
	zip, err := gzip.NewReader(in)
	if err != nil {
		return summary, fmt.Errorf("this is no backup by `packworker backup`: %w", err)
	}
	r, start := reader{tar.NewReader(zip)}, header{}
	switch name, data, err := r.next(); {
	case err != nil, name != headerName, json.Unmarshal(data, &start) != nil:
		return summary, errors.New("this is no backup by `packworker backup`, or its start is damaged")
	case start.Version > version:
		return summary, fmt.Errorf("the backup is of version %d: %w", start.Version, core.ErrVersion)
	}
	for {
		name, data, err := r.next()
		if err == nil && name == endName {
			// The checksum comes last, and says more than an error in the summary would.
			if _, err := io.Copy(io.Discard, io.LimitReader(zip, maxEntryBytes)); err != nil {
				return summary, fmt.Errorf("%w: %w", errDamaged, err)
			}
			return summary, decode(name, data, &summary)
		}
		if err == nil {
			err = r.visit(name, data, v)
		}
		if err != nil {
			return summary, err
		}
	}
}

func (r reader) next() (name string, data []byte, err error) {
	h, err := r.archive.Next()
	if err == nil && h.Size > maxEntryBytes {
		err = fmt.Errorf("%.100q is too large", h.Name)
	}
	if err == nil {
		name = h.Name
		data, err = io.ReadAll(r.archive)
	}
	if err != nil {
		return "", nil, fmt.Errorf("%w: %w", errDamaged, err)
	}
	return name, data, nil
}

func decode[T entry](name string, data []byte, into *T) error {
	err := json.Unmarshal(data, into, jsontext.AllowInvalidUTF8(true))
	if errors.Is(err, core.ErrVersion) {
		return fmt.Errorf("the backup's deployment: %w", core.ErrVersion)
	} else if err != nil {
		return fmt.Errorf("%w: %.100q: %w", errDamaged, name, err)
	}
	return nil
}

func (r reader) visit(name string, data []byte, v visitor) error {
	switch dir, base := path.Split(name); {
	case dir == consumersDir && cursor.CheckName(base) == nil:
		place := cursor.New()
		if err := decode(name, data, place); err != nil {
			return err
		}
		return v.consumer(base, place)
	case base == classFileName:
		var c class
		if err := decode(name, data, &c); err != nil {
			return err
		}
		return v.class(c, func(visit func([]frame.Item)) error {
			return c.items(func(int) ([]byte, error) {
				_, chunk, err := r.next()
				return chunk, err
			}, visit)
		})
	}
	return fmt.Errorf("%w: it has an entry %.100q", errDamaged, name)
}

// items visits a class's items, a chunk at a time.
func (c class) items(chunk func(int) ([]byte, error), visit func([]frame.Item)) error {
	var items []frame.Item
	records := 0
	for i := range c.Chunks {
		data, err := chunk(i)
		if err != nil {
			return err
		}
		items, err = frame.ReadChunk(data, c.Point, i, items[:0])
		if errors.Is(err, core.ErrVersion) {
			return fmt.Errorf("the backup's class %s: %w", c.Class, err)
		} else if err != nil {
			return fmt.Errorf("%w: in chunk %d of class %s", errDamaged, i, c.Class)
		}
		records += len(items)
		visit(items)
	}
	if records != c.Records {
		return fmt.Errorf("%w: class %s lacks some items", errDamaged, c.Class)
	}
	return nil
}
