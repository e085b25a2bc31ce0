package itemfile_test

import (
	"bytes"
	"compress/gzip"
	"strings"
	"testing"
	"time"

	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/testkit"
)

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return packed.String()
}

func TestLogsThatAreEasilyMisread(t *testing.T) {
	type options = itemfile.Options
	const both = "a 1 4 | b 2 6"
	level := options{Columns: []string{"signal_dbm=level(db)"}, Constants: []string{"min_snr_db=-3"}}
	levelInDBm := level
	levelInDBm.Units = []string{"signal_dbm=dBm"}
	const events = `{"u":"a","p":{"w":1},"f":4}` + "\n" + `{"u":"a","battery":3}` + "\n" + `{"u":"b","p":{"w":2},"f":6}`
	paths := []string{"id=u", "w=p.w"}
	for name, c := range map[string]struct {
		content      string
		options      options
		rows, notice string
	}{
		"a gap among spaces": {content: "id note w f\na x 1 4\nb  2 6\n", rows: "line 3: the row has 3 fields"},
		"a gap that is aligned": {
			content: "id  note  w  f\na   xy    1  4\nb         2  6\n", rows: both},
		"a misspelt column": {content: "id ww f\na 1 4\n", options: options{Columns: []string{"w=wx"}},
			rows: `names "wx", which is not there; it has "id", "ww", "f"`},
		"spaces at the ends":  {content: "id w f \na 1 4 \nb 2 6 \n", rows: both},
		"fields with no name": {content: "id w f\na 1 4 9 9\nb 2 6 9 9\n", rows: both, notice: "have no name"},
		"a wrong unit":        {content: "id,level(db)\na,-90\n", options: level, rows: "give --unit signal_dbm=dBm"},
		"a corrected unit":    {content: "id,level(db)\na,-90\n", options: levelInDBm, rows: "a -90 -3"},
		"a row of units":      {content: "id,signal,min_snr\n,dBW,dB\na,-120,-3\n", rows: "a -90 -3"},
		"no row of units":     {content: "id,w,f\na,(1),(4)\n", rows: `line 2: w is "(1)"`},
		"an unknown cell":     {content: "id,cell,w,f\na,7,1,4\nb,268435455,2,6\n", rows: both, notice: "line 3: a cell"},
		"a better cell": {
			content: "id,CellID,RawCellID,w,f\na,1,701,1,4\nb,1,801,2,6\n", rows: both, notice: "--column cell=RawCellID"},
		"two forms of a cell": {content: "id,cell,w,f\na,Zo\u00eb,1,4\nb,Zoe\u0308,2,6\n", rows: both, notice: "differ only"},
		"a row of totals":     {content: "id,cell,w,f\na,n,1,4\nb,n,2,6\nTotal,,3,\n", rows: both, notice: "totals"},
		"a bare device":       {content: "device,w,f\na,1,4\nb,2,6\n", rows: both},
		"a device and an id":  {content: "device,imsi,w,f\nphone,a,1,4\nphone,b,2,6\n", rows: both},
		"gzip":                {content: gzipped("id,w,f\na,1,4\nb,2,6\n"), rows: both},
		"gzip with zeros after each member": {
			content: gzipped("id,w,f\na,1,4\n") + "\x00\x00" + gzipped("b,2,6\n") + strings.Repeat("\x00", 9000), rows: both},
		"gzip with other bytes after it": {content: gzipped("id,w,f\na,1,4\n") + "\x00 and more text", rows: "damaged"},
		"NULs between rows": {content: "id,w,f\r\na,1,4\r\n\x00\x00b,2,6\r\n\x00", rows: both,
			notice: "lines 3, 4: passed"},
		"NULs after a cut row": {content: "id,w,f\na,1,4\nb,2,6\x00\x00",
			rows: "a 1 4 | line 3: the row is cut off"},
		"NULs in JSON": {
			content: `{"id":"a","w":1,"f":4}` + "\n\x00\x00" + `{"id":"b","w":2,"f":6}`, rows: both, notice: "NUL"},
		"a quoted comment mark": {content: "id,w,f\n# 1,9,9\n\"# 7\",1,4\n", rows: "# 7 1 4"},
		"breaks in the header": {
			content: "5\" title\nid,\"weight\n(kg)\",\"a\n\nb\",\"fragility\n(kg)\"\na,1,x,4\nb,2,x,6\nc,x,x,6\n",
			rows:    both + " | line 9: "},
		"a stray full stop":      {content: "id,cell,w,f\na,hill,1,4\nb,hill.,2,6\n", rows: both, notice: "differ only"},
		"a rounded cell":         {content: "id;cell;w;f\na;2,5E+10;1;4\nb;7;2;6\n", rows: both, notice: `"2,5E+10" seems rounded`},
		"an id cut to 15 digits": {content: "id,w,f\n8944500123456780000,1,4\n", notice: "seems rounded"},
		"ids that count rows": {
			content: "id,w,f\n1,1,4\n2,1,4\n3,1,4\n", options: options{Mobile: true}, notice: "no id comes twice"},
		"ids that count packets": {
			content: "id,w,f\n1,1,4\n1,1,4\n2,1,4\n2,1,4\n3,1,4\n", options: options{Mobile: true},
			notice: "5 rows have 3 ids"},
		"a comment that may be a row": {content: "id,w,f\n# a note\n# 7,1,4\na,1,4\nb,2,6\n", rows: both,
			notice: "line 3: passed over as a comment"},
		"only NULs": {content: "\x00\x00\x00\x00", rows: "--skip-missing passes over"},
		"a signal that is not known": {
			content: `{"rx":[{"gw":"x","s":0},{"gw":"a","s":-80},{"gw":"y","s":-90}],"min_snr_db":-3}`,
			options: options{Columns: []string{"id=rx.*.gw", "signal_dbm=rx.*.s"}}, rows: "a -80 -3"},
		"advice about elements": {content: `{"rx":[{"gateway":"a","rssi":-90}]}`,
			rows: "--column 'cell=rx.*.gateway' --column 'signal_dbm=rx.*.rssi'"},
		"a place beside a *": {content: "{}", options: options{Columns: []string{"cell=rx.0.gw", "signal_dbm=rx.*.s"}},
			rows: `"rx.0.gw" needs the * too`},
		"the strongest element": {
			content: `{"rx":[{"gw":"x"},{"gw":"y","w":0.5},{"gw":"a","w":1}],"f":4}` + "\n" +
				`{"f":6,"rx":{"first":{"gw":"c","w":2},"second":{"gw":"b","w":"2"}}}`,
			options: options{Columns: []string{"id=rx.*.gw", "cell=rx.*.gw", "w=rx.*.w"}}, rows: both},
		"a * with no signal": {content: "{}", options: options{Columns: []string{"cell=rx.*.gw"}},
			rows: "signal_dbm=rx.*.NAME"},
		"the first of several elements": {
			content: `{"rx":[{"s":-90},{"s":-80}],"min_snr_db":-3}`, options: options{Columns: []string{"signal_dbm=rx.0.s"}},
			notice: "--column 'signal_dbm=rx.*.s'"},
		"gzip of a huge row": {
			content: gzipped("id,w,f\na,1,4\n" + strings.Repeat("x", 2<<20) + ",2,6\n"), rows: "limit of"},
		"no header": {
			content: "4,a,1\n6,b,2\n", options: options{Columns: []string{"f=#1", "id=#2", "w=#3"}}, rows: both},
		"no header, and no number in the first row": {
			content: "2024-06-21 14:30:23,a,,\n2024-06-21 14:30:24,b,2,6\n",
			options: options{Columns: []string{"id=#2", "w=#3", "f=#4"}}, rows: "line 1: "},
		"other events that have no id": {
			content: `{"u":"a","p":{"w":1},"f":4}` + "\n" + `{"battery":3}`, options: options{Columns: paths},
			rows: "--skip-missing passes over"},
		"other events": {content: events, options: options{Columns: paths}, rows: "--skip-missing passes over"},
		"other events, skipped": {
			content: events, options: options{Columns: paths, SkipMissing: true}, rows: both, notice: "1 (line 2)"},
	} {
		var notices string
		c.options.Notice = func(text string) { notices += text + "\n" }
		got := read(c.content, c.options)
		if !strings.Contains(got, c.rows) || (c.rows == both && got != both) || !strings.Contains(notices, c.notice) {
			t.Errorf("%s: got %s, with the notices %q", name, got, notices)
		}
	}
}

// gap returns the time from a log's first row to its last, or why it cannot tell.
func gap(t *testing.T, header string, times []string, options itemfile.Options) string {
	options.Clock = itemfile.RequiredClock
	content := header + ";w;f\n" + strings.Join(times, ";1;4\n") + ";1;4\n"
	r := testkit.Must(itemfile.New("f", strings.NewReader(content), options))
	var read []itemfile.Time
	for range times {
		row, err := r.Next()
		testkit.Check(t, err)
		if row.Reason != "" {
			return row.Detail
		}
		read = append(read, row.Time)
	}
	clock, err := r.Clock()
	if err != nil {
		return err.Error()
	}
	first, _ := clock.Of(read[0])
	last, _ := clock.Of(read[len(read)-1])
	return time.Duration(last - first).String()
}

func TestTimesAsLoggersWriteThem(t *testing.T) {
	for _, c := range []struct{ header, times, order, want string }{
		{"time", "0 | 1.5", "", "1.5s"},
		{"time (ms)", "0 | 1500", "", "1.5s"},
		{"time", "1718980223 | 1718980225", "", "2s"},
		{"time", "1718980223000 | 1718980223250", "", "250ms"},
		{"time", "1718980223000000 | 1718980223250000", "", "250ms"},
		{"time", "1718980223000000000 | 1718980223000000001", "", "1ns"},
		{"time", "2024-06-21T14:30:23Z | 2024-06-21T16:30:24.5+02:00", "", "1.5s"},
		{"time", "2024-06-21T14:30:23 | 2024-06-21 14:31:23", "", "1m0s"},
		{"time", "2025-5-6 11:14:51 | 2025-5-7 9:14:51", "", "22h0m0s"},
		{"time", "2019.12.14_10.16.30 | 2019.12.14_10.16.31", "", "1s"},
		{"time", "23/01/2024 18:13 | 01/02/2024 18:13", "", "216h0m0s"},
		{"time", "01/02/2024 18:13 | 01/13/2024 18:13", "", "264h0m0s"},
		{"time", "01/02/2024 18:13 | 02/02/2024 18:13", "", "--date-order"},
		{"time", "01/02/2024 18:13 | 02/02/2024 18:13", "mdy", "744h0m0s"},
		{"time", "23:59:50 | 23:59:55 | 00:00:04", "", "14s"},
		{"time", "00:00:04 | 23:59:55 | 23:59:50", "", "-14s"},
		{"time", "202406211430 | 202406211530", "", "1h0m0s"},
		{"time", "240621143023 | 240621153023", "", "--unit time=ms"},
		{"time_ns", "20240621143023 | 20240621143123", "", "100ns"},
		{"time", "2011.11 | 2040.125", "", "29.015s"},
		{"time (s)", "20240621143023.5 | 0", "", "too large"},
		{"time", "20240621143023.5 | 20240621143025", "", "1.5s"},
		{"time", "2024-06-21 23:00 | 2024-06-21 24:00:00", "", "1h0m0s"},
		{"time", "23:00:00 | 24:59:00", "", "out of range"},
		{"time", "2026-02-30T09:00 | 0", "", "out of range"},
		{"time", "10:01.5 | 10:11.5", "", "has no hours"},
		{"time", "Tue  3 Mar 21:10:01 UTC 2026 | Tue  3 Mar 22:10:02 CET 2026", "", "1s"},
		{"date;time", "20260303;09:00 | 2026-03-04 00:00:00;09:00", "", "24h0m0s"},
		{"date;time", "2026-03-03 09:00;09:00 | 0;0", "", "which is no day"},
		{"time", "2024-06-21 14:30+14:00 | 2024-06-21 14:30+15:00", "", "+15:00\", which is no time"},
		{"time", "2024-06-21 14:30+01:99 | 0", "", "out of range"},
		{"time", "Tue Mar  3 09:10:01 UTC 2026 | Tue Mar  3 10:10:02 CET 2026", "", "1s"},
		{"time", "Tue, 03 Mar 2026 09:10:01 GMT | 03/Mar/2026:10:10:02 +0100", "", "1s"},
		{"time", "March 3rd, 2026 at 9:10 PM | Mar 3, 2026 @ 21:10:01.5", "", "1.5s"},
		{"time", "03MAR2026:09:10:01 | Tue Mar 03 2026 10:10:02 GMT+0100 (Central European Time)", "", "1s"},
		{"time", "2026-Sept-30 | 1 October 2026", "", "24h0m0s"},
		{"time", "2026-03-03 09:10:01 +0000 UTC | 2026-03-03 10:10:02 +0100 CET", "", "1s"},
		{"time", "Mar  3 09:10:01 | 0", "", "a year of four digits"},
		{"time", "Tue Mar  3 09:10:01 IST 2026 | 0", "", "as an offset"},
		{"date", "0 | 5", "", "5s"},
		{"time", "0 | noon", "", `time is "noon", which is no time`},
	} {
		got := gap(t, c.header, strings.Split(c.times, " | "), itemfile.Options{DateOrder: c.order})
		if got != c.want && (len(got) < 20 || !strings.Contains(got, c.want)) {
			t.Errorf("%s: got %s, want %s", c.times, got, c.want)
		}
	}
}

func TestTimesThatAreNumbers(t *testing.T) {
	for _, c := range []struct{ header, times, flag, want, notice string }{
		{"Date;time (s)", "2026-03-03;60 | 2026-03-04;90", "", "30s", "give --column date=Date"},
		{"Date;time (s)", "2026-03-03;60 | 2026-03-04;90", "date=Date", "24h0m30s", ""},
		{"date;time", "46084;0,375 | 46085;0,5", "time=serial", "27h0m0s", ""},
		{"date;time", "46084;09:00:00 | 46085;09:00:01", "time=serial", "24h0m1s", ""},
		{"date;time", "46084;09:00:00 | 46085;09:00:01", "", "give --unit time=serial", ""},
		{"date", "46084,375 | 46085", "time=serial", "15h0m0s", ""},
		{"time", "0,875 | 0,125", "time=serial", "6h0m0s", ""},
		{"time", "12 | 13", "time=serial", "before 1970", ""},
		{"t (days)", "1 | 1,5", "time=t (days)", "12h0m0s", ""},
		{"time", "1,77253E+12 | 1,77253E+12", "", "0s", "seems rounded"},
	} {
		var notices string
		options := itemfile.Options{Decimal: "comma", Notice: func(text string) { notices += text }}
		if c.flag == "time=serial" {
			options.Units = []string{c.flag}
		} else if c.flag != "" {
			options.Columns = []string{c.flag}
		}
		got := gap(t, c.header, strings.Split(c.times, " | "), options)
		if (got != c.want && (len(got) < 20 || !strings.Contains(got, c.want))) || !strings.Contains(notices, c.notice) {
			t.Errorf("%s with %q: got %s, with the notices %q", c.times, c.flag, got, notices)
		}
	}
}

func TestFilesOfOneShapeAreDescribedOnce(t *testing.T) {
	notices := 0
	options := itemfile.Options{Described: map[string]bool{}, Notice: func(string) { notices++ }}
	for _, content := range []string{"user,w,f\na,1,4\n", "user,w,f\nb,1,4\n", "imsi,w,f\nc,1,4\n"} {
		read(content, options)
	}
	if notices != 2 {
		t.Errorf("%d notices for two shapes", notices)
	}
}
