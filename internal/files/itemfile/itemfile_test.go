package itemfile_test

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/files/itemfile"
)

// read sums up a file's rows, and how it ends if that is not well.
func read(content string, options itemfile.Options) string {
	var parts []string
	rows, err := itemfile.New("f", iotest.HalfReader(strings.NewReader(content)), options)
	for err == nil {
		var row itemfile.Row
		row, err = rows.Next()
		switch {
		case err != nil:
		case row.Reason != "":
			parts = append(parts, fmt.Sprintf("line %d: %s", row.Line, row.Detail))
		case row.Op == codec.Release:
			parts = append(parts, fmt.Sprint("release ", row.ID, " ", row.F, row.Class.Value))
		case row.SignalDBm.Set:
			parts = append(parts, fmt.Sprint(row.ID, " ", row.SignalDBm.Value, row.MinSNRDB.Value))
		default:
			parts = append(parts, fmt.Sprint(row.ID, " ", row.W, row.F))
		}
	}
	if !errors.Is(err, io.EOF) {
		parts = append(parts, err.Error())
	}
	return strings.Join(parts, " | ")
}

func encode(e encoding.Encoding, text string) string {
	encoded, _ := e.NewEncoder().String(text)
	return encoded
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "id,w,f\nZoë,0.5,1200\nb,1.25,4\n"
	for name, content := range map[string]string{
		"clean":            clean,
		"byte-order mark":  "\ufeff" + clean,
		"UTF-16":           encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), clean),
		"UTF-16, unmarked": encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean),
		"UTF-32":           encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean),
		"Windows-1252":     encode(charmap.Windows1252, clean),
		"CRLF":             strings.ReplaceAll(clean, "\n", "\r\n") + "\x1a",
		"CR":               strings.ReplaceAll(clean, "\n", "\r"),
		"semicolons":       "sep=;\nid;w;f\nZoë;0,5;1.200\nb;1,25;4",
		"tabs":             "id\tnote\tw\tf\nZoë\t\t0,5\t1 200\nb\tx\t1,25\t4\n",
		"quoted":           "\"id\", \"w\", \"f\"\n\"Zoë\", \"0.5\", \"1,200\"\n b , 1.25 , 4e0 \n",
		"spelled out":      "Fragility,Weight,ID,\n1200,.5,Zoë,\n+4,1.25,b,,\n",
		"title": "[Export] weight and fragility of users, " +
			"2026\n\n,,\nid,w,f\n\nZoë,0.5,1200\n,,\n# note\nid,w,f\nb,1.25,4\n\n",
		"aligned": "id   w    f\nZoë  0.5  1200\nb    1.25 4\n",
		"JSON " +
			"lines": "{\"id\":\"Zo\\u00eb\",\"w\":0.5,\"f\":1200}\n\n{\"ID\":\"b\",\"Weight\":\"1.25\",\"f\":4,\"cell\":null}",
		"JSON array":     "// users\n" + `[{"id":"Zoë","w":0.5,"f":1200}, {"id":"b","w":1.25,"f":4,"x":{"w":9}}]`,
		"JSON, indented": "{\n \"id\": \"Zoë\",\n \"w\": 0.5,\n \"f\": 1200\n}\n{\n\"id\":\"b\",\"w\":1.25,\"f\":4}",
	} {
		if got := read(content, itemfile.Options{}); got != "Zoë 0.5 1200 | b 1.25 4" {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestRowsAndFaults(t *testing.T) {
	const strayQuote = `a quote is out of place or left open; inside a quoted field, write it as ""`
	for _, c := range []struct {
		content string
		options itemfile.Options
		want    string
	}{
		{content: "2\n100\n3 7\n4\t9\n", want: "item-1 3 7 | item-2 4 9"},
		{content: "3\n100\n3 7\n4 9\n",
			want: "item-1 3 7 | item-2 4 9 | f:4: the first line promises 3 items, but the file has 2"},
		{content: "Signal (dBm);Min SNR (dB)\n\u221295,5;\u201314\n", want: "item-1 -95.5 -14"},
		{content: "op,id,w,f,class\nRelease,a,,4,9\nrelease,b,,,9\n", want: "release a 4 0 | release b 0 9"},
		{content: `{"kind":"released","id":"a","class":3,"w":1,"f":4}` + "\n" +
			`{"kind":"rejected","id":"b"}`, want: "release a 4 0"},
		{content: "id,w,f\na,1,4\ntotal,2,4\nTotal,3,8\n", want: "a 1 4 | total 2 4"},
		{content: "kind,id,w,f\nassigned,'=a,1,4\n", want: "=a 1 4"},
		{content: "id,w,f\na,x,4\nb,1,5,4\nc,0,4\nd,1,NaN\ne,1,4\n",
			want: `line 2: w is "x", which is not a finite number | ` +
				`line 3: the row has 4 fields, and the header 3; quote any field that holds a ',' | line 4: w is 0 but must be positive | ` +
				`line 5: f is "NaN", which is not a finite number | e 1 4`},
		{content: "w\tf\n1\t1,200\n",
			want: `line 2: f is "1,200", which may be thousands or a fraction; say which with --decimal point or --decimal comma`},
		{content: "w\tf\n1\t1,200\n", options: itemfile.Options{Decimal: "comma"}, want: "item-1 1 1.2"},
		{content: "w;f\n1;1,200\n1;1.200\n",
			want: `item-1 1 1.2 | f:3: "1.200" here and "1,200" on line 2 disagree on the decimal mark; say which with --decimal point or --decimal comma`},
		{content: encode(charmap.Windows1251, "id,w,f\nЯ,1,4"),
			options: itemfile.Options{Encoding: "windows-1251"}, want: "Я 1 4"},
		{content: "{\"w\":1,\"f\":\n{\"w\":1,\"f\":2}\n7\n",
			want: "line 1: the JSON is broken after column 10 | item-2 1 2 | line 3: a record must be a JSON object"},
		{content: "[\n{\"w\":1,\"f\":2},\n{\"w\":true,\"f\":2},\n{\"w\":1",
			want: "item-1 1 2 | line 3: w must be a string or a number | f:4: the JSON is broken: unexpected EOF"},
		{content: "Title\nid,weight\na,1\n",
			want: `f:2: the header has w but no f column: it has "id", "weight"; an item needs w and f, or signal_dbm and min_snr_db; say where they are, as with --column f=NAME`},
		{content: "1,4\n2,6\n", want: "f:1: no header names the columns; add a line like id,w,f or " +
			"id,signal_dbm,min_snr_db, or name them by their places, as with --column w=#1 --column f=#2"},
		{content: "w,weight,f\n", want: `f:1: two columns both mean w: "w" and "weight"; choose one, as with --column w=w`},
		{content: " \n", want: "f:1: the file is empty; among other files, --skip-missing passes over it"},
		{content: "PK\x03\x04\x00\x00",
			want: "f:1: this is not a text file; save a spreadsheet as CSV, and unpack an archive"},
		{content: "id,w,f\n\n\"two\nlines\",1,4\n\"b,1,4\n# c,1,4\n#7,1,4\ne,x,4", want: "two\nlines 1 4 | line 5: " +
			strayQuote + ` | #7 1 4 | line 8: w is "x", which is not a finite number`},
		{content: "id,w,f\n\"a,1,4\n" + strings.Repeat(",,\n", 500_000) + "b,1,4",
			want: "line 2: " + strayQuote + " | b 1 4"},
		{content: "id,w,f\n" + strings.Repeat("x", 2<<20),
			want: "f:2: a row is longer than the limit of 1048576 bytes; is a quote or a bracket left open?"},
	} {
		if got := read(c.content, c.options); got != c.want {
			t.Errorf("%.60q\n got %.400s\nwant %s", c.content, got, c.want)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, seed := range []string{
		"id;w;f\na;1,5;1.234\n", "1\n9\n1 2\n", `[{"w":1,"f":2}]`, "{\"w\":1}\n{", "\xff\xfew\x00,\x00f\x00",
	} {
		f.Add(seed)
	}
	f.Add("Time,Cell ID,RSRP (mW)\n1,2,3\n")
	f.Add(`{"a":[{"b":NaN}],"RSRP (mW)":1e-9,"ID":1.0}`)
	f.Fuzz(func(t *testing.T, content string) {
		var options itemfile.Options
		if strings.Contains(content, "RSRP") {
			options = itemfile.Options{Columns: []string{"signal_dbm=RSRP (mW)"}, Constants: []string{"min_snr_db=-14"}}
		} else if strings.Contains(content, `"a"`) {
			options.Columns = []string{"w=a.0.b", "f=a.0.b"}
		}
		rows, err := itemfile.New("f", strings.NewReader(content), options)
		for count := 0; err == nil; count++ {
			var row itemfile.Row
			row, err = rows.Next()
			if count > len(content) || (err == nil && row.Line < 1) {
				t.Fatalf("row %d is %+v", count, row)
			}
		}
	})
}
