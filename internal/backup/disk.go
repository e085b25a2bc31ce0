package backup

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// WriteFile has write fill a file, which appears under its name only once it is whole and on disk.
// What is no regular file, such as a named pipe, is written directly.
func WriteFile(name string, write func(io.Writer) error) (err error) {
	if target, err := filepath.EvalSymlinks(name); err == nil {
		name = target
	}
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		file, err := os.OpenFile(name, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(WriteStream(file, write), file.Close())
	}
	file, err := os.CreateTemp(filepath.Dir(name), "."+filepath.Base(name)+".partial-*")
	if err != nil {
		return fmt.Errorf("create %s: %w", name, errors.Unwrap(err))
	}
	defer os.Remove(file.Name()) // which has gone by then, if all went well
	if err = WriteStream(file, write); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), name); err != nil {
		return err
	}
	if dir, err := os.Open(filepath.Dir(name)); err == nil {
		_ = dir.Sync() // not every system can
		return dir.Close()
	}
	return nil
}

// WriteStream is WriteFile for a stream. If write fails, what it has written does not pass for a backup.
func WriteStream(out io.Writer, write func(io.Writer) error) error {
	buffered := bufio.NewWriterSize(out, 1<<20)
	if err := write(buffered); err != nil {
		return err
	}
	return buffered.Flush()
}

const datedEnding = "-20060102T150405Z.tar.gz"

// DatedName names a backup so that those of a namespace sort by their time.
func DatedName(namespace string, t time.Time) string { return namespace + t.UTC().Format(datedEnding) }

// Prune deletes the oldest of a namespace's dated backups that lie beside the latest, until so many are left.
func Prune(latest, namespace string, keep int) error {
	entries, err := os.ReadDir(filepath.Dir(latest))
	for _, entry := range slices.Backward(entries) {
		ending, isOurs := strings.CutPrefix(entry.Name(), namespace)
		_, notDated := time.Parse(datedEnding, ending)
		if !isOurs || notDated != nil || entry.Name() == filepath.Base(latest) {
			continue
		}
		keep--
		if keep < 1 {
			err = errors.Join(err, os.Remove(filepath.Join(filepath.Dir(latest), entry.Name())))
		}
	}
	return err
}

// Seekable returns a file that can be read twice. It copies a pipe to a temporary file, which done removes.
func Seekable(in io.Reader) (file io.ReadSeeker, done func(), err error) {
	if file, ok := in.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return file, func() {}, nil
		}
	}
	spool, err := os.CreateTemp("", "fragpack-restore-")
	if err != nil {
		return nil, nil, err
	}
	_ = os.Remove(spool.Name()) // where the system allows that, not even a kill leaves it behind
	done = func() {
		spool.Close()
		os.Remove(spool.Name())
	}
	if _, err = io.Copy(spool, in); err == nil {
		_, err = spool.Seek(0, io.SeekStart)
	}
	if err != nil {
		done()
		return nil, nil, fmt.Errorf("copy the backup to a temporary file: %w", err)
	}
	return spool, done, nil
}
