package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// hookTimeout bounds a command to freeze or thaw, since the guest stands still meanwhile.
const hookTimeout = time.Minute

var errMayBeFrozen = errors.New("the guest may still be frozen, so thaw it by hand")

// Hooks are shell commands around the instant of a backup. Either may be empty.
type Hooks struct {
	Freeze, Thaw string
	Output       io.Writer
}

// around runs f with the guest frozen. It thaws whatever happens, since a freeze that failed may have done half of its work.
func (h Hooks) around(ctx context.Context, vm string, f func() error) error {
	err := h.run(ctx, vm, "freeze", h.Freeze)
	if err == nil {
		err = f()
	}
	if thawErr := h.run(context.WithoutCancel(ctx), vm, "thaw", h.Thaw); thawErr != nil {
		return errors.Join(err, fmt.Errorf("%w: %w", thawErr, errMayBeFrozen))
	}
	return err
}

func (h Hooks) run(ctx context.Context, vm, what, command string) error {
	if command == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", command)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), "FLUBBER_VM="+vm), h.Output, h.Output
	// In a group of its own, a thaw outlasts the terminal's interrupt, and a freeze ends whole before the thaw.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	switch err := cmd.Run(); {
	case err == nil:
		return nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return fmt.Errorf("the %s command took more than %v", what, hookTimeout)
	default:
		return fmt.Errorf("the %s command failed: %w", what, err)
	}
}
