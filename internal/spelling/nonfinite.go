package spelling

import (
	"bytes"
	"io"

	"golang.org/x/text/transform"
)

// Python writes NaN and Infinity, which JSON does not have. They become numbers that are too
// large for any field, so they cost nothing in an unknown key, and only their record in a known one.
// NaN is negative, lest it pass for a budget without limit.
var nonFinite = [...]struct{ word, number []byte }{
	{[]byte("NaN"), []byte("-1e999")}, {[]byte("Infinity"), []byte("1e999")},
}

// StandardJSON returns JSON text without those words. It is the same slice if it had none.
func StandardJSON(text []byte) []byte {
	if !bytes.Contains(text, nonFinite[0].word) && !bytes.Contains(text, nonFinite[1].word) {
		return text
	}
	out, _, _ := transform.Bytes(&standardizer{}, text) // it never fails
	return out
}

// StandardJSONReader is [StandardJSON] for a stream.
func StandardJSONReader(in io.Reader) io.Reader { return transform.NewReader(in, &standardizer{}) }

type standardizer struct{ quoted, escaped bool }

func (s *standardizer) Reset() { *s = standardizer{} }

func (s *standardizer) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		c, from, to := src[read], src[read:read+1], src[read:read+1]
		for i := 0; !s.quoted && i < len(nonFinite); i++ {
			switch word := nonFinite[i].word; {
			case c != word[0]:
			case bytes.HasPrefix(src[read:], word):
				from, to = word, nonFinite[i].number
			case !atEOF && bytes.HasPrefix(word, src[read:]):
				return written, read, transform.ErrShortSrc
			}
		}
		if len(to) > len(dst)-written {
			return written, read, transform.ErrShortDst
		}
		written, read = written+copy(dst[written:], to), read+len(from)
		s.quoted, s.escaped = s.quoted != (c == '"' && !s.escaped), s.quoted && c == '\\' && !s.escaped
	}
	return written, read, nil
}
