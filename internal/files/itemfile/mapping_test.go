package itemfile_test

import (
	"cmp"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/internal/files/itemfile"
)

// transcript gives a file's requests in the wire's form, its notices, and its error.
func transcript(content string, flags ...string) string {
	var lines []string
	options, set := itemfile.Options{Notice: func(line string) { lines = append(lines, line) }},
		pflag.NewFlagSet("", pflag.ContinueOnError)
	options.AddFlags(set)
	err := set.Parse(flags)
	var rows *itemfile.Reader
	if err == nil {
		rows, err = itemfile.New("f", iotest.OneByteReader(strings.NewReader(content)), options)
	}
	for err == nil {
		var row itemfile.Row
		row, err = rows.Next()
		if text, _ := row.Request.MarshalJSON(); err == nil {
			lines = append(lines, cmp.Or(row.Detail, strings.ReplaceAll(string(text), `"`, "")))
		}
	}
	if !errors.Is(err, io.EOF) {
		lines = append(lines, "error "+err.Error())
	}
	return strings.Join(lines, "\n")
}

const (
	drive  = "Time,Serving Cell,RSRP,SNR\n09:15:00,12,-88,7\n09:15:02,13,-104,1\n"
	uplink = `{"dev":{"eui":"0A"},"rx":[{"gw":"roof","rssi":-99,"snr":2},{"gw":"far","rssi":-120}],"lat":NaN}` + "\n"
)

func TestNamesUnitsAndMappings(t *testing.T) {
	radio := []string{"--column=signal_dbm=RSRP", "--set=min_snr_db=-14"}
	paths := []string{
		"--column=id=dev.eui", "--column=cell=rx.0.gw", "--column=signal_dbm=rx.0.rssi", "--set=min_snr_db=-14",
	}
	for _, c := range []struct {
		content string
		flags   []string
		want    []string // in this order
	}{
		{"user_id,Cell ID,w,f,note\na,1,1,4,x\n", nil, []string{
			`f: used "user_id" as id, "Cell ID" as cell, w, f; not used: "note"`, "{id:a,cell:1,",
		}},
		{`{"UE ID":"a","cellId":1,"w":1,"f":4,"x":{"w":2}}`, nil, []string{
			"{id:a,cell:1,w:1,", `used "UE ID" as id, "cellId" as cell, w, f; not used: "x"`,
		}},
		{"UE " +
			"ID,IMSI,w,f\na,1,1,4\n", nil,
			[]string{`error f:1: two columns both mean id: "UE ID" and "IMSI"; choose one, as with --column 'id=UE ID'`}},
		{"UE ID,IMSI,w,f\na,1,1,4\n", []string{"--column=id=imsi"}, []string{`not used: "UE ID"`, "{id:1,"}},
		{`{"cell":"a","cell_id":"b","w":1,"f":4}`, nil, []string{`two keys both mean cell: "cell" and "cell_id"`}},

		{"Signal (%),Min SNR\n70,-14\n", nil, []string{`error f:1: "Signal (%)" has the unit "%"`}},
		{"signal_asu,Min SNR\n40,-14\n", nil, []string{"error", `"asu"`}},
		{"Signal,Min SNR,Noise [dBm/Hz]\n-90,-14,-174\n", nil, []string{"error", `"dbmhz"`}},
		{"Signal,Min SNR (dBm)\n-90,-14\n", nil, []string{"error", "must be in dB"}},
		{"Weight (g),Fragility (kg)\n1,4\n", nil, []string{"error", "the same unit"}},
		{"Weight (kg),Fragility (kg)\n1,4\n", nil, []string{"w:1,f:4}"}},
		{"Signal (µW),Min SNR (linear),noise in dBW\n0.001,100,-150\n0,1,1\n", nil, []string{
			"(converted)", "signal_dbm:-60,min_snr_db:20,noise_dbm:-120}", "must be positive",
		}},
		{`{"signal %":70,"min_snr_db":-14}`, nil, []string{`has the unit "%"`}},
		{"w,f,Signal (%)\n1,4,70\n", []string{"--set=signal_dbm="}, []string{"w:1,f:4}"}},
		{"level_mW,x\n1e-9,1\n", []string{"--column=signal=level_mW", "--set=minSnr=3"},
			[]string{"signal_dbm:-90,min_snr_db:3}"}},
		{"Level (%),x\n70,1\n", []string{"--column=signal=Level (%)", "--set=minSnr=3"}, []string{"error", `"%"`}},

		{"id,signal,min snr\na,99,-14\nb,-90,-14\nc,-999,-14\n", nil, []string{
			"{id:a,", "{id:c,", `f: lines 2, 4: a power of`, "not known",
		}},
		{"id,cell,w,f\na,c,1,4\n,c,1,4\nb,,1,4\n", nil, []string{"line 3: no id", "line 4: no cell"}},

		{drive, nil, []string{
			"error f:1:", `it has "Time", "Serving Cell", "RSRP", "SNR"`,
			"signal_dbm and min_snr_db", "--column signal_dbm=RSRP --set min_snr_db=",
		}},
		{drive, radio[:1], []string{
			"error f:1: the header has signal_dbm but no min_snr_db column", "as with --set min_snr_db=",
		}},
		{drive, radio, []string{
			`not used: "Time", "SNR"`, "cell:12,signal_dbm:-88,min_snr_db:-14}", "cell:13,signal_dbm:-104,",
		}},
		{"RSRP\nexported today\n\n" + drive + drive, radio, []string{"cell:12,", "cell:13,", "\n{id:item-3,cell:12,"}},
		{"Time   RSRP\n09:15  -88\n", radio, []string{"{id:item-1,signal_dbm:-88,"}},
		{"Time;RSRP\n09:15;-88,5\n", []string{radio[0], "--set=min_snr_db=-7.125"},
			[]string{"signal_dbm:-88.5,min_snr_db:-7.125}"}},
		{drive, []string{"--column=signal_dbm=RSSI", radio[1]}, []string{
			"error", `names "RSSI", which is not there`, `"RSRP"`,
		}},
		{uplink, nil, []string{
			"error f:1: no known key was found", `"dev.eui", "rx.0.gw"`,
			"--column id=dev.eui --column 'signal_dbm=rx.*.rssi'",
		}},
		{uplink, paths, []string{
			"{id:0A,cell:roof,signal_dbm:-99,min_snr_db:-14}",
			`"rx.0.rssi" as signal_dbm`, `not used: "rx.0.snr", "rx.1", "lat"`,
		}},
		{"[" + uplink + "]", paths, []string{"{id:0A,cell:roof,signal_dbm:-99,"}},
		{uplink, append([]string{"--column=noise_dbm=rx.0.noise"}, paths...),
			[]string{"error", `"rx.0.noise", which is not there`}},
		{`{"id":"a","rssi":-90}`, nil, []string{`not used: "rssi"`, "--column signal_dbm=rssi"}},

		{strings.Repeat(uplink, 1000), append([]string{"--column=noise_dbm=rx.0.noise"}, paths...),
			[]string{"error f:1000: --column noise_dbm names"}},
		{`{"devEUI":"a","data":{"water_level":3},"rx":[{"gatewayID":"g","rssi":-90}]}`, nil,
			[]string{"--column 'cell=rx.*.gatewayID' --column 'signal_dbm=rx.*.rssi'"}},
		{"Battery Level,Cellname,CellID,IMEI,IMSI,Level\n9,a,1,2,3,-90\n", nil, []string{
			"error", "--column id=IMEI --column cell=CellID --column signal_dbm=Level",
		}},
		{"Req (lin),P (mW) avg\n100,1e-9\n", []string{"--column=min_snr=Req (lin)", "--column=signal=P (mW) avg"},
			[]string{"signal_dbm:-90,min_snr_db:20}"}},
		{"RSRP (0.1 dBm),x\n-900,1\n", []string{"--column=signal=RSRP (0.1 dBm)", radio[1]},
			[]string{"error", "has the unit"}},
		{"signal_dbm (serving),min_snr,Cell %,User (count)\n-90,1,5,6\n", nil, []string{
			`not used: "Cell %", "User (count)"`, "{id:item-1,signal_dbm:-90,",
		}},
		{`{"item":{"w":1,"f":4},"id":"a","user":{"name":"b"}}`, []string{"--column=w=item.w", "--column=f=item.f"},
			[]string{"{id:a,w:1,f:4}", `not used: "user"`}},
		{drive, append([]string{"--updates"}, radio...), []string{"no row has an id"}},
		{"cell,w,f\n3,1,4\n3.0,1,4\n", nil, []string{"some cells are written like 3 and some like 3.0"}},

		{drive, []string{"--column=snr=SNR"}, []string{"error --column names no field"}},
		{drive, []string{"--set=min_snr_db=low"}, []string{`error --set: min_snr_db is "low"`}},
		{drive, []string{"--set=id=a", "--column=id=Time"}, []string{"error", "id twice"}},
	} {
		got := transcript(c.content, c.flags...)
		rest := got
		for _, want := range c.want {
			_, after, found := strings.Cut(rest, want)
			rest = after
			if !found || strings.Contains(got, "error ") != strings.HasPrefix(c.want[0], "error") {
				t.Errorf("%q with %q lacks %s in:\n%s", c.content, c.flags, want, got)
				break
			}
		}
	}
}

func TestAPlainFileAndARecordingGetNoNotice(t *testing.T) {
	for _, content := range []string{
		"id,w,f\na,1,4\n", `{"id":"a","w":1,"f":4}`,
		`{"kind":"assigned","seq":1,"id":"a","class":3,"bin":0,"w":1,"f":4}`,
	} {
		if got := transcript(content); got != "{id:a,w:1,f:4}" {
			t.Errorf("%q gives %s", content, got)
		}
	}
}
