package released

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/test/internal/rig"
)

// holdTo fails for each line of a baseline that is not among lines. New lines are welcome.
func holdTo(t *testing.T, baseline string, lines []string) {
	t.Helper()
	path := filepath.Join("testdata", baseline)
	if *record {
		slices.Sort(lines)
		rig.WriteFile(t, path, strings.Join(slices.Compact(lines), "\n")+"\n")
	}
	for released := range strings.SplitSeq(strings.TrimSpace(rig.ReadFile(t, path)), "\n") {
		if !slices.Contains(lines, released) {
			t.Errorf("released, and now gone or changed: %s", released)
		}
	}
}

var (
	commandList = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	flagLine    = regexp.MustCompile(`(?m)^ +((?:-\w, )?--[\w-]+)( \S+)?  `)
)

func TestCommandsAndFlags(t *testing.T) {
	t.Parallel()
	d := newDaemon(t, "")
	var lines []string
	var walk func(command ...string)
	walk = func(command ...string) {
		help := rig.Run(t, d.Binary(command[0]), slices.Concat(command[1:], []string{"--help"})...)
		for _, flag := range flagLine.FindAllStringSubmatch(help, -1) {
			line := strings.Join(command, " ") + " " + flag[1]
			if flag[2] != "" {
				line += " VALUE"
			}
			lines = append(lines, line)
		}
		if list := commandList.FindStringSubmatch(help); list != nil {
			for entry := range strings.Lines(list[1]) {
				walk(append(slices.Clip(command), strings.Fields(entry)[0])...)
			}
		}
	}
	walk("flubberd")
	walk("flubberctl")
	holdTo(t, "flags.txt", lines)
}

// An unknown key is an error, so a file that has every key tests them all.
// testdata/scenario.toml does the same for scenarios, in TestJSON.
func TestConfigKeys(t *testing.T) {
	t.Parallel()
	_, err := config.Load("testdata/every-key.toml")
	rig.Check(t, err)
}

var index = regexp.MustCompile(`\[\d+\]`)

// fields lists the path and type of each value in a JSON document.
func fields(t *testing.T, source, document string) (lines []string) {
	t.Helper()
	for _, l := range leaves(t, document) {
		kind := strings.NewReplacer("float64", "number", "[]string", "list", "<nil>", "null").Replace(fmt.Sprintf("%T", l.value))
		lines = append(lines, fmt.Sprintf("%s: %s %s", source, index.ReplaceAllString(l.path, "[]"), kind))
	}
	return lines
}

// Unknown fields are refused, so these bodies test every field that a request may have.
const (
	wholeSLO = `{"iops": 1, "bandwidth_bytes_per_second": 1000, "latency_seconds": 1, "weight": 1, "max_iops": 1000,
		"max_bandwidth_bytes_per_second": 1e9, "burst_requests": 1, "background": true}`
	wholeVolume = `{"name": "added", "path": %q, "vm": "db", "disk": "sata", "offset_bytes": 512, "size_bytes": 4096,
		"read_only": false, "format": "raw", "serial": "ADDED", "socket_group": "", "socket_mode": "0600"}`
)

func TestRoutes(t *testing.T) {
	t.Parallel()
	d := newDaemon(t, "")
	d.Start()
	client := control.NewClient(d.RunDir)
	var lines []string
	for _, call := range []struct{ method, path, body string }{
		{"PATCH", "/v1/vms/db/slo", wholeSLO},
		{"GET", "/v1/status", ""},
		{"DELETE", "/v1/vms/db/slo", ""},
		{"POST", "/v1/volumes", fmt.Sprintf(wholeVolume, d.Path("added.img"))},
		{"GET", "/v1/volumes", ""},
		{"GET", "/v1/volumes/added", ""},
		{"PATCH", "/v1/volumes/added", `{"size_bytes": 8192}`},
		{"DELETE", "/v1/volumes/added?force=true", ""},
		{"GET", "/v1/trace?duration=1ms&disk=sata", ""},
		{"GET", "/v1/volumes/added", ""},
		{"PATCH", "/v1/vms/db/slo", `{"iops": -1}`},
		{"POST", "/v1/volumes", `{"name": "db", "path": "/absent"}`},
		{"POST", "/v1/volumes", `{"name": "absent", "path": "/absent"}`},
	} {
		route := call.method + " " + call.path
		response, err := client.Do(t.Context(), call.method, call.path, strings.NewReader(call.body))
		if refusal, refused := errors.AsType[*control.Error](err); refused {
			lines = append(lines, fmt.Sprintf("%s: refused with %d", route, refusal.Code))
			continue
		}
		rig.Check(t, err)
		body, kind := readBody(t, response), response.Header.Get("Content-Type")
		lines = append(lines, fmt.Sprintf("%s: %d %s", route, response.StatusCode, kind))
		if kind == "application/json" {
			lines = append(lines, fields(t, route, body)...)
		}
	}
	holdTo(t, "routes.txt", lines)
}

func readBody(t *testing.T, response *http.Response) string {
	t.Helper()
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	rig.Check(t, err)
	return string(body)
}

func TestJSON(t *testing.T) {
	t.Parallel()
	d := newDaemon(t, "")
	d.Start()
	var lines []string
	for _, command := range []string{
		"slo set db --iops 1", "status", "top", "slo clear db",
		"volume list", "volume add added DIR/added.img", "volume resize added +1MiB", "volume remove added",
		"attach db --for qemu", "attach db --for libvirt", "attach db --for cloud-hypervisor", "attach db --for firecracker", "attach db --for xen",
		"trace record --disk sata --duration 1ms -o DIR/new", "trace report testdata/stored/trace",
		"simulate testdata/scenario.toml --policy none+fifo",
	} {
		output := d.Ctl(strings.Fields(strings.ReplaceAll(command, "DIR", d.Dir) + " --json")...)
		lines = append(lines, fields(t, command, output)...)
	}
	holdTo(t, "json.txt", lines)
}

func TestSockets(t *testing.T) {
	t.Parallel()
	d := newDaemon(t, "")
	d.Start()
	var lines []string
	rig.Check(t, fs.WalkDir(os.DirFS(d.RunDir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type() == fs.ModeSocket {
			lines = append(lines, path)
		}
		return err
	}))
	holdTo(t, "sockets.txt", lines)
}

// The values of these labels depend on the build or on the defaults.
var freeLabels = regexp.MustCompile(`\b(version|vbc|vlc)="[^"]*"`)

func TestMetrics(t *testing.T) {
	t.Parallel()
	address := rig.FreeAddress(t)
	newDaemon(t, fmt.Sprintf("metrics = %q\n", address)).Start()
	response, err := http.Get("http://" + address + "/metrics")
	rig.Check(t, err)
	var lines []string
	for line := range strings.SplitSeq(readBody(t, response), "\n") {
		if typed, isType := strings.CutPrefix(line, "# TYPE flubber_"); isType {
			lines = append(lines, "flubber_"+typed)
		} else if strings.HasPrefix(line, "flubber_") && !strings.Contains(line, `vm="old"`) {
			lines = append(lines, freeLabels.ReplaceAllString(strings.Fields(line)[0], "$1"))
		}
	}
	holdTo(t, "metrics.txt", lines)
}
