// Package released holds the checkout to the last release: what programs use of
// it keeps working, and what it stored opens whole.
//
// The release's own binaries wrote the baselines in testdata. "make baselines"
// writes them again.
package released

import (
	"encoding/json"
	"flag"
	"fmt"
	"testing"

	"flubber/test/internal/rig"
)

var record = flag.Bool("record", false, "write the baselines with the release's binaries")

// newDaemon prepares a daemon on testdata/flubber.toml. With -record it is the release's.
func newDaemon(t *testing.T, topLevelKeys string) *rig.Daemon {
	t.Helper()
	d := rig.NewDaemon(t)
	if *record {
		d.BinDir = rig.BuildRelease(t)
	}
	for _, image := range []string{"db.img", "log.img", "old.img", "added.img"} {
		rig.Image(t, d.Path(image), 64<<20)
	}
	d.Configure(topLevelKeys + rig.ReadFile(t, "testdata/flubber.toml"))
	return d
}

// leaf is one value in a JSON document.
type leaf struct {
	path  string // such as .vms[0].name
	value any
}

func leaves(t *testing.T, document string) (all []leaf) {
	t.Helper()
	var walk func(path string, value any)
	walk = func(path string, value any) {
		switch v := value.(type) {
		case map[string]any:
			for key, member := range v {
				walk(path+"."+key, member)
			}
		case []any:
			all = append(all, leaf{path, []string{}})
			for i, item := range v {
				walk(fmt.Sprintf("%s[%d]", path, i), item)
			}
		default:
			all = append(all, leaf{path, v})
		}
	}
	var root any
	rig.Check(t, json.Unmarshal([]byte(document), &root))
	walk("", root)
	return all
}
