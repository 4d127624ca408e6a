package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"flubber/blk"
)

// An increment has clusters as small as the blocks that are tracked, or each
// changed block would bring fifteen others with it. qcow2 allows that up to a size.
const (
	smallCluster        = 4 * blk.KiB
	largestSmallCluster = 2048 * blk.GiB
)

func checkTools() error {
	for _, tool := range []string{"qemu-img", "qemu-nbd"} {
		if _, err := exec.LookPath(tool); err != nil {
			return fmt.Errorf("%s is needed for qcow2 files and is not installed: install QEMU's tools (qemu-utils on Debian)", tool)
		}
	}
	return nil
}

// createImage makes an empty qcow2 file, over a parent in the same directory if one is named.
func createImage(ctx context.Context, path, parent string, size blk.Bytes) error {
	// A guest's data is for the owner alone, and qemu-img keeps the mode of a file that exists.
	_ = os.Remove(path)
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	args := []string{"create", "-q", "-f", "qcow2"}
	if parent != "" {
		args = append(args, "-F", "qcow2", "-b", parent)
	}
	if parent != "" && size <= largestSmallCluster {
		args = append(args, "-o", fmt.Sprintf("cluster_size=%d", smallCluster))
	}
	output, err := exec.CommandContext(ctx, "qemu-img", append(args, path, strconv.FormatInt(int64(size), 10))...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("qemu-img cannot make %s (%w): %s", path, err, bytes.TrimSpace(output))
	}
	return nil
}

// imageServer is a qemu-nbd that serves one qcow2 file to one session.
type imageServer struct {
	*session
	cmd    *exec.Cmd
	output bytes.Buffer
	exited chan struct{}
	result error
}

func openImage(ctx context.Context, path string, readOnly bool) (*imageServer, error) {
	dir, err := os.MkdirTemp("", "flubber")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	socket, access := filepath.Join(dir, "nbd"), "--discard=unmap"
	if readOnly {
		access = "--read-only"
	}
	s := &imageServer{exited: make(chan struct{})}
	s.cmd = exec.CommandContext(ctx, "qemu-nbd", "--format=qcow2", "--cache=writeback", access, "--socket="+socket, path)
	s.cmd.Stderr, s.cmd.SysProcAttr = &s.output, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := s.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(s.exited)
		s.result = s.cmd.Wait()
	}()
	for {
		if s.session, err = dial(ctx, path, socket, ""); err == nil {
			return s, nil
		}
		starting := errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED)
		select {
		case <-s.exited:
			return nil, s.failure(path)
		case <-time.After(2 * time.Millisecond):
			if !starting {
				_ = s.cmd.Process.Kill()
				<-s.exited
				return nil, errors.Join(err, s.failure(path))
			}
		}
	}
}

func (s *imageServer) failure(path string) error {
	return fmt.Errorf("qemu-nbd failed on %s (%v): %s", path, s.cmd.ProcessState, bytes.TrimSpace(s.output.Bytes()))
}

// close waits until the server has closed the file, which it does when its client leaves.
func (s *imageServer) close() error {
	s.session.close()
	if <-s.exited; s.result != nil {
		return s.failure(s.peer)
	}
	return nil
}
