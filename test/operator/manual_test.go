package operator

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"flubber/test/internal/rig"
)

var (
	codeBlock    = regexp.MustCompile("(?ms)^```.*?^```")
	heading      = regexp.MustCompile(`(?m)^#+ (.*)`)
	localLink    = regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`)
	notInAnchors = regexp.MustCompile(`[^\pL\pN_ -]`)
	namedTest    = regexp.MustCompile("`((?:Test|Fuzz|Benchmark)[A-Z]\\w*)`")
	declaredTest = regexp.MustCompile(`(?m)^func (\w+)\(`)
)

func manualPages(t *testing.T) []string {
	root := rig.Checkout(t)
	pages, err := filepath.Glob(filepath.Join(root, "docs/*.md"))
	rig.Check(t, err)
	return append(pages, filepath.Join(root, "README.md"), filepath.Join(root, "CONTRIBUTING.md"))
}

func prose(t *testing.T, page string) string {
	return codeBlock.ReplaceAllString(rig.ReadFile(t, page), "")
}

// anchors names a page's headings as GitHub does.
func anchors(t *testing.T, page string) (names []string) {
	for _, h := range heading.FindAllStringSubmatch(prose(t, page), -1) {
		names = append(names, strings.ReplaceAll(notInAnchors.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-"))
	}
	return names
}

func TestTheManualHasNoDeadLink(t *testing.T) {
	for _, page := range manualPages(t) {
		for _, link := range localLink.FindAllStringSubmatch(prose(t, page), -1) {
			target, anchor := page, link[2]
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", filepath.Base(page), err)
			} else if anchor != "" && !slices.Contains(anchors(t, target), anchor) {
				t.Errorf("%s: %s has no heading #%s", filepath.Base(page), filepath.Base(target), anchor)
			}
		}
	}
}

func TestTheManualNamesTestsThatExist(t *testing.T) {
	declared := map[string]bool{}
	rig.Check(t, filepath.WalkDir(rig.Checkout(t), func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			for _, f := range declaredTest.FindAllStringSubmatch(rig.ReadFile(t, path), -1) {
				declared[f[1]] = true
			}
		}
		return err
	}))
	for _, page := range manualPages(t) {
		for _, name := range namedTest.FindAllStringSubmatch(prose(t, page), -1) {
			if !declared[name[1]] {
				t.Errorf("%s names %s, which does not exist", filepath.Base(page), name[1])
			}
		}
	}
}
