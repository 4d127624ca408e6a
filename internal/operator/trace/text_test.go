package trace

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/blktrace"
)

func readText(t *testing.T, text string) (lines, warnings []string, err error) {
	t.Helper()
	warnings, err = store(t, filepath.Join(t.TempDir(), "t"), []byte(text)).Read(t.Context(), func(r *blktrace.Record) error {
		if !timed(r) {
			lines = append(lines, fmt.Sprintf("%d: %s", r.PID, r.Text))
			return nil
		}
		line := fmt.Sprintf("%c %c %d+%d by %d at %v", " QXDRC"[r.Kind], "RWFD"[r.Op], r.Address/512, r.Length/512, r.PID, time.Duration(r.At))
		lines = append(lines, line+map[bool]string{true: " FUA"}[r.FUA]+map[bool]string{true: " failed"}[r.Failed])
		return nil
	}, nil)
	return lines, warnings, err
}

func TestTextFormats(t *testing.T) {
	const log, fio = "0: flubber log {}", "1: fio"
	for _, c := range []struct {
		name, text string
		want       []string
		warning    string
	}{
		{"blkparse", `Input file sda.blktrace.0 added
  8,0    1        1     0.000000000   697  A  WS 2056 + 8 <- (8,1) 8
  8,0    1        2     0.000001000   697  Q FWFS 2056 + 16 [Web Content]
  8,0    1        3     0.000002000   697  X  WS 2056 / 2064 [Web Content]
  8,0    1        4     0.000003000   697  U   N [Web Content] 1
  8,0    1        5     1.000000000    12  D  FN [kworker/1:1H]
  8,0    1        6     1.500000000     0  C  FN 0 [0]
  8,0    1        7     2.000000000    12  D  DS 64 + 2048 (    1200) [kworker/1:1H]
  8,0    1        8     3.000000000     0  C  RA 8 + 8 [65531]
CPU1 (sda):
 Reads Queued:           0,        0KiB	 Writes Queued:           1,        8KiB
`, []string{
			"697: Web Content", "Q W 2056+16 by 697 at 1µs FUA", "X W 2056+8 by 697 at 2µs", "12: kworker/1:1H", "D F 0+0 by 12 at 1s",
			"C F 0+0 by 0 at 1.5s", "D D 64+2048 by 12 at 2s", "C R 8+8 by 0 at 3s failed",
		}, ""},
		{"blkparse of Flubber's", `240,0 0 0 0.000000000 0 m N flubber vm {"name":"a-name-that-is-long","iops":9}` + "\r\n" +
			"240,0 0 1 0.000000000 1001 Q R 0 + 8 [a-name-that-is-]\r\n240,0 0 0 0.000000000 0 m N flubber wait-paid a-name-that-is-long\r\n", []string{
			"1001: a-name-that-is-", `1001: flubber vm {"name":"a-name-that-is-long","iops":9}`, "Q R 0+8 by 1001 at 0s", "1001: flubber wait-paid a-name-that-is-long",
		}, ""},
		{"blkparse, cut short", "8,0 1 1 0.000000000 0 C R 8 + 8 [0]\n8,0 1 2 0.000000000 0 C R 16 + 1", []string{"C R 8+8 by 0 at 0s"}, "truncated"},
		{"blkparse, pasted", "8,0 1 1 0.000000000 0 C R 8 + 8 [0]", []string{"C R 8+8 by 0 at 0s"}, ""},
		{"blkparse, damaged", "8,0 1 1 0.000000000 0 C R 8 + 8 [0]\n8,0 1 2 0.00\n", []string{"C R 8+8 by 0 at 0s"}, "damaged"},
		{"iolog 3", "fio version 3 iolog\n5 a add\n7 a open\n10 a read 4096 4096\n2000 b write 0 512\n2001 b sync 512 0\n3000 a close\n" +
			"fio version 3 iolog\n1000 a trim 0 1024\n", []string{
			log, fio, "Q R 8+8 by 1 at 10µs", "Q W 134217728+1 by 1 at 2ms", "Q F 0+0 by 1 at 2.001ms", log, fio, "Q D 0+2 by 1 at 4ms",
		}, ""},
		{"iolog 2", "fio version 2 iolog\n/dev/sda add\n/dev/sda read 0 512\n/dev/sda wait 500 0\n/dev/sda datasync 0 0\n", []string{
			log, fio, "Q R 0+1 by 1 at 0s", "Q F 0+0 by 1 at 500µs",
		}, ""},
		{"iolog, damaged", "fio version 2 iolog\na raed 0 512\n", []string{log, fio}, "damaged"},
	} {
		got, warnings, err := readText(t, c.text)
		if err != nil || !slices.Equal(got, c.want) || !strings.Contains(fmt.Sprint(warnings), c.warning) || c.warning == "" && warnings != nil {
			t.Errorf("%s: %v, %q, and:\n%s", c.name, err, warnings, strings.Join(got, "\n"))
		}
	}
}

func TestAnIologIsAWorkloadOfUnknownDepth(t *testing.T) {
	prefix := filepath.Join(t.TempDir(), "t")
	store(t, prefix, []byte("fio version 3 iolog\n10 a read 4096 4096\n2010 a write 8192 512\n"))
	w, err := LoadWorkload(prefix, "db", 0, 0)
	want := []Request{{Length: 4096}, {At: 2 * time.Millisecond, Op: blk.Write, Offset: 4096, Length: 512}}
	if err != nil || !slices.Equal(w.Requests, want) || w.Depth != 0 || w.Timed.Requests != 0 {
		t.Errorf("got %+v, %v", w, err)
	}
}

func FuzzText(f *testing.F) {
	f.Add("8,0 1 1 0.000000000 7 Q W 8 + 8 [a]\n8,0 1 1 0.000000001 7 X W 8 / 12 [a]\n8,0 1 1 0.000000002 7 D W 8 + 8 [a]\n")
	f.Add("fio version 3 iolog\n10 a read 4096 4096\n11 a wait 7 0\n")
	f.Fuzz(func(t *testing.T, text string) {
		var m Matcher
		reader := newRecordReader(strings.NewReader(text))
		for r := new(blktrace.Record); reader.Read(r) == nil; m.Add(r) {
			if r.At < 0 || r.Address < 0 || r.Length < 0 {
				t.Fatalf("%+v", r)
			}
		}
	})
}
