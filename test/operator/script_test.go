// Package operator tests flubberd and flubberctl as an operator meets them.
package operator

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"flubber/test/internal/rig"
)

// TestScripts runs testdata/*.txtar. In each, the daemon's run_dir is run.
func TestScripts(t *testing.T) {
	t.Parallel()
	path := filepath.Dir(rig.Binary(t, "flubberd")) + ":" + filepath.Dir(rig.Binary(t, "flubberctl")) + ":" + os.Getenv("PATH")
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", path)
			env.Setenv("FLUBBER_RUN_DIR", filepath.Join(env.WorkDir, "run"))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "await": await, "hangup": hangUp},
	})
}

// exits STATUS COMMAND… runs a command that must end with that status.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	if err := ts.Exec(args[1], args[2:]...); err != nil {
		exit, ended := errors.AsType[*exec.ExitError](err)
		if !ended {
			ts.Fatalf("%v", err)
		}
		status = exit.ExitCode()
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("the exit status is %d", status)
	}
}

// await PATTERN COMMAND… repeats a command until it succeeds and prints a match, or with ! none.
func await(ts *testscript.TestScript, negated bool, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[0])
	deadline := time.Now().Add(rig.Timeout)
	for ts.Exec(args[1], args[2:]...) != nil || pattern.MatchString(ts.ReadFile("stdout")) == negated {
		if time.Now().After(deadline) {
			ts.Fatalf("gave up waiting")
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// hangup sends SIGHUP to the script's daemon.
func hangUp(ts *testscript.TestScript, _ bool, _ []string) {
	daemons := ts.BackgroundCmds()
	ts.Check(daemons[len(daemons)-1].Process.Signal(syscall.SIGHUP))
}
