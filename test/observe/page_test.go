package observe

import (
	"encoding/json"
	"fmt"
	"html"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/blktrace"
	"flubber/internal/operator/trace"
	"flubber/test/internal/rig"
)

// writeTrace makes up a trace in which VMs take turns, with 32 requests under way.
func writeTrace(t rig.T, path string, names []string, requests int) {
	const depth, gap = 32, 100 * time.Microsecond
	file, err := os.Create(path)
	rig.Check(t, err)
	w := blktrace.NewWriter(file)
	for i, name := range names {
		note, _ := json.Marshal(trace.Note{Name: name, Targets: trace.Targets{IOPS: 100, Latency: time.Millisecond}})
		rig.Check(t, w.Write(&blktrace.Record{Kind: blktrace.Message, PID: blktrace.PID(i + 1), Text: "flubber vm " + string(note)}))
	}
	for tick := range requests + depth {
		for age, kind := range []blktrace.Kind{blktrace.Queued, blktrace.Dispatched, blktrace.Completed} {
			if n := tick - age*depth/2; n >= 0 && n < requests {
				vm := n % len(names)
				address := blk.Address(vm)<<32 + blk.Address(n*7919%(1<<18))*4096
				at := blk.Time(time.Duration(tick+1)*gap) + blk.Time(age)
				_ = w.Write(&blktrace.Record{Kind: kind, PID: blktrace.PID(vm + 1), At: at, Address: address, Length: 4096})
			}
		}
	}
	rig.Check(t, w.Flush())
	rig.Check(t, file.Close())
}

// sight is what testdata/inspect.html finds in the page.
type sight struct {
	Names, Clipped                    []string
	Charts, Targets, Foreign, Fetched int
	Sideways                          bool    // the page is wider than the window
	Brightness, Contrast              float64 // of the background; the least of any text or line against it
}

// look loads page.html in Chromium, which is given no way to reach any host.
func look(t *testing.T, dir string, dark bool) (seen sight) {
	inspector := filepath.Join(dir, "inspect.html")
	rig.WriteFile(t, inspector, rig.ReadFile(t, "testdata/inspect.html"))
	scheme := map[bool]string{true: "0", false: "1"}[dark]
	dom := rig.Run(t, "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--user-data-dir="+filepath.Join(dir, "profile"),
		"--disable-background-networking", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files",
		"--blink-settings=preferredColorScheme="+scheme, "--dump-dom", "file://"+inspector)
	found := regexp.MustCompile(`<output>(.+)</output>`).FindStringSubmatch(dom)
	if found == nil {
		t.Fatalf("the page was not inspected:\n%s", dom)
	}
	rig.Check(t, json.Unmarshal([]byte(html.UnescapeString(found[1])), &seen))
	return seen
}

func TestPageInChromium(t *testing.T) {
	names := []string{`</title></svg><script>alert(1)</script>`, `"><img src=x onerror=alert(1)>`, "\x1b]0;title\a\x1b[2J"}
	for len(names) < 50 {
		names = append(names, fmt.Sprint("vm", len(names)))
	}
	dir := rig.Dir(t)
	path := filepath.Join(dir, "<b>trace")
	writeTrace(t, path, names, 20_000)
	result := flubberctl(t, "trace", "report", path, "--html", filepath.Join(dir, "page.html"))
	if result.Status != 0 || strings.ContainsAny(result.Stdout+result.Stderr, "\x1b\a") {
		t.Fatalf("%#v", result)
	}
	for _, dark := range []bool{false, true} {
		seen := look(t, dir, dark)
		for _, name := range []string{names[0], names[1], `\x1b]0;title\a\x1b[2J`, "vm49"} {
			if !slices.Contains(seen.Names, name) {
				t.Errorf("no VM is shown as %s among %q", name, seen.Names)
			}
		}
		seen.Names = nil
		if seen.Charts != 2+2*len(names) || seen.Targets != 2*len(names) || seen.Foreign+seen.Fetched+len(seen.Clipped) > 0 ||
			seen.Sideways || seen.Contrast < 3 || dark != (seen.Brightness < 0.5) {
			t.Errorf("with dark %t, Chromium sees %+v", dark, seen)
		}
	}
}
