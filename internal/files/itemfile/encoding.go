package itemfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

func namedEncoding(name string) (encoding.Encoding, error) {
	if name == "" {
		return encoding.Nop, nil
	}
	named, err := htmlindex.Get(name)
	if err != nil {
		return nil, fmt.Errorf("encoding is %q; use a name such as windows-1251, iso-8859-2 or shift_jis", name)
	}
	return named, nil
}

// decode returns the text of a file, which may be gzip, as UTF-8, with \n between lines.
// It notes the lines that have NUL padding.
func decode(name string, in io.Reader, options Options, padded *lineList) (io.Reader, error) {
	chosen, err := namedEncoding(options.Encoding)
	if err != nil {
		return nil, err
	}
	raw := bufio.NewReader(in)
	if start, _ := raw.Peek(2); string(start) == "\x1f\x8b" {
		unpacked, err := gzip.NewReader(raw)
		if err != nil {
			return nil, fmt.Errorf("it begins as gzip does, but is damaged: %s", err.Error())
		}
		unpacked.Multistream(false)
		raw = bufio.NewReader(gzipMembers{unpacked, raw})
	}
	switch start, _ := raw.Peek(4); { // an error comes again with the first read
	case bytes.HasPrefix(start, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(start, []byte("\x00\x00\xfe\xff")):
		chosen = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case bytes.HasPrefix(start, []byte("\xef\xbb\xbf")):
		chosen = encoding.Nop
	case len(start) < 4:
	case string(start[:2]) == "\xff\xfe", start[0] != 0 && start[1] == 0 && start[3] == 0:
		chosen = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case string(start[:2]) == "\xfe\xff", start[1] != 0 && start[0] == 0 && start[2] == 0:
		chosen = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	t := &tidier{line: 1, before: '\n', padded: padded, guess: func(line int) {
		options.Notice(fmt.Sprintf("%s:%d: not UTF-8, so read as Windows-1252; name another code page with --encoding",
			name, line))
	}}
	return transform.NewReader(transform.NewReader(raw, chosen.NewDecoder()), t), nil
}

// gzipMembers reads one member of a gzip file after another. Like gzip itself, it passes over zeros after each.
type gzipMembers struct {
	member *gzip.Reader
	packed *bufio.Reader
}

func (g gzipMembers) Read(p []byte) (int, error) {
	n, err := g.member.Read(p)
	if errors.Is(err, io.EOF) {
		for next, _ := g.packed.Peek(1); string(next) == "\x00"; next, _ = g.packed.Peek(1) {
			_, _ = g.packed.Discard(1) // it has just been seen
		}
		err = g.member.Reset(g.packed)
		g.member.Multistream(false)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("the gzip data is damaged or cut short: %s", err.Error())
	}
	return n, err
}

// tidier makes every line end in \n, drops byte-order marks (files get joined)
// and the end mark of DOS, and reads what is not UTF-8 as Windows-1252.
//
// A logger that loses power leaves NULs. They are dropped between rows. Within a row one stays, to show that it is cut.
type tidier struct {
	transform.NopResetter
	line   int
	before rune
	padded *lineList
	guess  func(line int) // called once
}

func (t *tidier) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		if len(dst)-written < utf8.UTFMax {
			return written, read, transform.ErrShortDst
		}
		if !atEOF && !utf8.FullRune(src[read:]) {
			return written, read, transform.ErrShortSrc
		}
		r, size := utf8.DecodeRune(src[read:])
		if r == utf8.RuneError && size == 1 {
			r = charmap.Windows1252.DecodeByte(src[read])
			if r == utf8.RuneError {
				r = rune(src[read]) // as Windows does, which keeps different ids different
			}
			if t.guess != nil {
				t.guess(t.line)
				t.guess = nil
			}
		}
		read += size
		skip := r == '\ufeff' || r == '\x1a' || (r == '\n' && t.before == '\r')
		if r == 0 {
			t.padded.add(t.line)
			skip = t.before == '\n' || t.before == '\r' || t.before == 0
		}
		t.before = r
		if skip {
			continue
		}
		if r == '\r' || r == '\n' {
			r = '\n'
			t.line++
		}
		written += utf8.EncodeRune(dst[written:], r)
	}
	return written, read, nil
}
