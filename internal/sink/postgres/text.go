package postgres

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// PostgreSQL's text holds neither NUL nor bad UTF-8. Such a byte is stored as this sign and two hex digits, and
// the sign itself is doubled. So two ids never become one, and any id that people really use stays as it is.
const sign = "␀"

func escape(text string) string {
	if utf8.ValidString(text) && strings.IndexByte(text, 0) < 0 && !strings.Contains(text, sign) {
		return text
	}
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == 0, r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, "%s%02X", sign, text[0])
		case text[:size] == sign:
			out.WriteString(sign + sign)
		default:
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

func unescape(text string) string {
	var out strings.Builder
	for {
		before, after, found := strings.Cut(text, sign)
		out.WriteString(before)
		if !found {
			return out.String()
		}
		if code, err := strconv.ParseUint(after[:min(2, len(after))], 16, 8); err == nil && len(after) >= 2 {
			out.WriteByte(byte(code))
			text = after[2:]
		} else {
			out.WriteString(sign)
			text = strings.TrimPrefix(after, sign)
		}
	}
}
