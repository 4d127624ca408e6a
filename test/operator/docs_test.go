package operator

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"flubber/test/internal/rig"
)

// A name with no directory stands beside the file that was named before it.
func TestTheGuidesNameFilesThatExist(t *testing.T) {
	root := rig.Checkout(t)
	for _, guide := range []string{"docs/architecture.md", "CONTRIBUTING.md"} {
		var dir string
		for _, named := range regexp.MustCompile("`([a-z0-9_/]+\\.go)`").FindAllStringSubmatch(rig.ReadFile(t, filepath.Join(root, guide)), -1) {
			if strings.Contains(named[1], "/") {
				dir = filepath.Dir(named[1])
			}
			if _, err := os.Stat(filepath.Join(root, dir, filepath.Base(named[1]))); err != nil {
				t.Errorf("%s: %v", guide, err)
			}
		}
	}
}

func TestTheArchitectureListsAllOfInternal(t *testing.T) {
	root := rig.Checkout(t)
	entries, err := os.ReadDir(filepath.Join(root, "internal"))
	if rig.Check(t, err); len(entries) > 10 {
		t.Errorf("internal has %d entries: group them by stage", len(entries))
	}
	page := rig.ReadFile(t, filepath.Join(root, "docs/architecture.md"))
	for _, entry := range entries {
		if !strings.Contains(page, "\n| `"+entry.Name()+"` |") {
			t.Errorf("docs/architecture.md has no row for internal/%s", entry.Name())
		}
	}
}
