package config

import (
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

const testFile = "/etc/flubber/f.toml"

func parse(text string) (*Config, error) {
	doc, err := parseDocument(testFile, []byte(text))
	if err != nil {
		return nil, err
	}
	return read(doc)
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func fullConfig() *Config {
	model, _ := diskmodel.Preset("hdd")
	model.Rate = 100e6
	return &Config{
		RunDir: "/etc/flubber/run", StateDir: "/var/lib/other", Metrics: "127.0.0.1:9465",
		VMs: map[string]blk.SLO{
			"db": {
				IOPS: 120, Bandwidth: 20e6, Latency: 60 * time.Millisecond, Weight: 2, MaxIOPS: 500, MaxBandwidth: 100e6, Burst: 256,
				P99Latency: 150 * time.Millisecond, MaxReadIOPS: 400, MaxWriteIOPS: 200, MaxReadBandwidth: 80e6, MaxWriteBandwidth: 40e6,
			},
		},
		Volumes: map[string]Volume{
			"db":  {Name: "db", Path: "/etc/images/db.img"},
			"far": {Name: "far", Path: "nbd://localhost/far"},
			"db-log": {
				Name: "db-log", VM: "db", Path: "/dev/sdb", Offset: 100 * blk.GiB, Size: 20 * blk.GiB, Disk: "sata",
				ReadOnly: true, Format: "raw", Serial: "LOG", SocketGroup: "kvm", SocketMode: "0666",
			},
		},
		Disks: map[string]Disk{"sata": {Model: &model, Scheduler: tapdisk.Config{
			VBC: vbc.Credit, VLC: vlc.EDF, BackgroundShare: 0.2, SharedLatency: 30 * time.Millisecond,
			Fixed: blk.CostModel{Read: blk.TransferCost{Position: 8 * time.Millisecond}},
		}}},
		Remote:   Remote{Listen: "127.0.0.1:10809", Certificates: "/etc/flubber/pki"},
		Peers:    map[string][]string{"host.example": {"db", "far"}},
		Warnings: []string{},
		Scratch:  Scratch{Dir: "/var/lib/other/scratch", Size: 10 * blk.GiB},
	}
}

// savedForms returns one config as different editors and people would save it.
func savedForms(t testing.TB) map[string]string {
	plain := readFile(t, "testdata/full.toml")
	crlf := strings.ReplaceAll(plain, "\n", "\r\n")
	encode := func(e encoding.Encoding) string {
		encoded, err := e.NewEncoder().String(crlf)
		if err != nil {
			t.Fatal(err)
		}
		return encoded
	}
	return map[string]string{
		"plain":            plain,
		"CRLF":             crlf,
		"CR":               strings.ReplaceAll(plain, "\n", "\r"),
		"no last newline":  strings.TrimSpace(plain),
		"DOS end mark":     crlf + "\x1a",
		"UTF-8 with BOM":   encode(unicode.UTF8BOM),
		"UTF-16LE":         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, no BOM": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE, no BOM": encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32LE":         encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"Latin-1":          encode(charmap.ISO8859_1),
		"other spellings": strings.NewReplacer(`"60ms"`, `"0.06 s"`, `"20MB/s"`, `"20 MB"`, "= 120", `= "120"`, "= 256", "= 256.0",
			"= 0.2", `= "20%"`, `"edf"`, `"EDF"`, "= true", `= "yes"`).Replace(plain),
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for name, text := range savedForms(t) {
		got, err := parse(text)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		if got.root = nil; !reflect.DeepEqual(got, fullConfig()) {
			t.Errorf("%s:\n got %+v\nwant %+v", name, got, fullConfig())
		}
	}
}

func TestMistakesNameFileLineKeyAndFix(t *testing.T) {
	datadriven.RunTest(t, "testdata/mistakes", func(_ *testing.T, d *datadriven.TestData) string {
		c, err := parse(d.Input + "\n")
		if err != nil {
			return strings.ReplaceAll(err.Error(), testFile, "f.toml")
		}
		return strings.ReplaceAll(strings.Join(append([]string{"accepted"}, c.Warnings...), "\nwarning: "), testFile, "f.toml")
	})
}

func TestValueInAnUnknownCodePageIsRefused(t *testing.T) {
	_, err := parse("[volume.a]\npath = \"/srv/caf\xe9.img\"\n")
	if err == nil || !strings.Contains(err.Error(), ":2: volume.a.path") || !strings.Contains(err.Error(), "UTF-8") {
		t.Errorf("got %v", err)
	}
}

func TestShippedExampleIsValidWithAndWithoutItsComments(t *testing.T) {
	shipped := readFile(t, "../../../etc/flubber.toml")
	if c, err := parse(shipped); err != nil || len(c.Volumes) != 0 {
		t.Errorf("as shipped: %+v, %v", c, err)
	}
	if c, err := parse(regexp.MustCompile(`(?m)^#([^ \n])`).ReplaceAllString(shipped, "$1")); err != nil || len(c.Volumes) != 2 || len(c.Warnings) != 0 {
		t.Errorf("with its lines enabled: %+v, %v", c, err)
	}
}

func TestManualHasEveryKey(t *testing.T) {
	c, err := parse(readFile(t, "testdata/full.toml"))
	if err != nil {
		t.Fatal(err)
	}
	manual, root := readFile(t, "../../../docs/config.md"), c.root
	for _, table := range []*Table{root, root.Tables("vm")[0], root.Tables("volume")[0], root.Tables("disk")[0], root.Table("remote"), root.Tables("peer")[0]} {
		for _, key := range table.asked {
			if table.children[key] == nil && !strings.Contains(manual, key+"`") {
				t.Errorf("docs/config.md lacks %s", key)
			}
		}
	}
}

func TestSocketMode(t *testing.T) {
	for keys, want := range map[string]fs.FileMode{
		"": 0o600, `socket_group = "kvm"`: 0o660, `socket_mode = "0640"`: 0o640, "socket_mode = 660": 0o660, "socket_mode = 0o660": 0o660, "socket_mode = 0o666": 0o666,
	} {
		c, err := parse("[volume.a]\npath = 'a'\n" + keys)
		if err != nil {
			t.Fatal(err)
		}
		if got, _ := c.Volumes["a"].Mode(); got != want {
			t.Errorf("%s gave %o, want %o", keys, got, want)
		}
	}
}

func TestSerialsOfLongNamesAreShortAndDistinct(t *testing.T) {
	a, b := Volume{Name: "customer-database-primary-1"}.GuestSerial(), Volume{Name: "customer-database-primary-2"}.GuestSerial()
	if a != "customer-da-87f766df" || a == b || len(b) != maxSerial {
		t.Errorf("serials %q and %q", a, b)
	}
}

func FuzzConfig(f *testing.F) {
	for _, text := range savedForms(f) {
		f.Add(text)
	}
	for _, block := range strings.Split(readFile(f, "testdata/mistakes"), "\nread\n")[1:] {
		input, _, _ := strings.Cut(block, "----")
		f.Add(input)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parse(text)
		if err != nil {
			if !strings.HasPrefix(err.Error(), testFile+":") {
				t.Fatalf("the error does not name the file: %v", err)
			}
			return
		}
		for name, v := range c.Volumes {
			if socket := v.VhostSocket(c.RunDir); filepath.Dir(socket) != filepath.Join(c.RunDir, "vhost") || len(socket) > maxSocketPath {
				t.Fatalf("volume %q has the socket %q", name, socket)
			}
			if v.Offset < 0 || v.Offset+v.Size < v.Offset {
				t.Fatalf("volume %q has the slice %d+%d", name, v.Offset, v.Size)
			}
		}
		for name, slo := range c.VMs {
			if sum := float64(slo.IOPS+slo.MaxIOPS) + float64(slo.Bandwidth+slo.MaxBandwidth) + slo.Weight; !(sum >= 0 && sum < 1e16) || slo.Latency < 0 {
				t.Fatalf("VM %q has the SLO %+v", name, slo)
			}
		}
	})
}
