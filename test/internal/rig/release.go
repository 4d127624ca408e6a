package rig

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// ReleaseCommit names the commit that was released last.
func ReleaseCommit(t T) string {
	t.Helper()
	return strings.TrimSpace(ReadFile(t, Checkout(t)+"/test/released/testdata/commit"))
}

// BuildRelease returns a directory with the release's binaries.
func BuildRelease(t T) string {
	t.Helper()
	commit, checkout := ReleaseCommit(t), Checkout(t)
	return WithCache(t, "release-"+commit, func(bin string) {
		if _, err := os.Stat(bin); err == nil {
			return
		}
		source := Dir(t)
		Run(t, "git", "-C", checkout, "archive", "-o", filepath.Join(source, "tree.tar"), commit)
		Run(t, "tar", "-C", source, "-xf", filepath.Join(source, "tree.tar"))
		build := exec.Command(Tool(t, "go"), "build", "-buildvcs=false", "-o", bin+".new/", "./cmd/...")
		build.Dir, build.Env = source, append(os.Environ(), "CGO_ENABLED=0")
		StartCommand(t, build).Succeed()
		Check(t, os.Rename(bin+".new", bin))
	})
}
