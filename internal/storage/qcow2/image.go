// Package qcow2 serves qcow2 images through QEMU's own tools: it supervises a
// qemu-nbd for each image, and has qemu-img describe, grow and repair it. It
// reads no qcow2 itself.
package qcow2

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"flubber/blk"
)

// Image describes a qcow2 image.
type Image struct {
	Size    blk.Bytes // as the guest sees it
	Backing []File    // nearest first
}

// File is one link in a chain of backing files.
type File struct{ Path, Format string }

// info is the output of "qemu-img info".
type info struct {
	Size          blk.Bytes `json:"virtual-size"`
	Encrypted     bool      `json:"encrypted"`
	Dirty         bool      `json:"dirty-flag"` // its lazy refcounts are behind
	Backing       string    `json:"full-backing-filename"`
	BackingFormat string    `json:"backing-filename-format"`
	Specific      struct {
		Data struct {
			Corrupt bool `json:"corrupt"`
		} `json:"data"`
	} `json:"format-specific"`
}

// Inspect checks that the image at an absolute path can be served. It takes no lock.
func Inspect(ctx context.Context, path string) (Image, error) {
	if _, err := exec.LookPath("qemu-nbd"); err != nil {
		return Image{}, errNoTool("qemu-nbd")
	}
	var image Image
	var seen []os.FileInfo
	for file := (File{path, "qcow2"}); ; image.Backing = append(image.Backing, file) {
		if stat, err := os.Stat(file.Path); err == nil {
			if slices.ContainsFunc(seen, func(earlier os.FileInfo) bool { return os.SameFile(earlier, stat) }) {
				return Image{}, fmt.Errorf("the backing files of %s form a loop at %s: correct that with qemu-img rebase -u", path, file.Path)
			}
			seen = append(seen, stat)
		}
		found, err := describe(ctx, file)
		if err != nil && len(image.Backing) > 0 {
			return Image{}, fmt.Errorf("a backing file of %s cannot be used: %w", path, err)
		} else if err != nil {
			return Image{}, err
		}
		if len(image.Backing) == 0 {
			image.Size = found.Size
		}
		if found.Backing == "" {
			return image, nil
		}
		file = File{found.Backing, found.BackingFormat}
	}
}

func describe(ctx context.Context, file File) (found info, _ error) {
	output, err := qemuImg(ctx, nil, "info", "--force-share", "--output=json", "-f", file.Format, file.Path)
	if err == nil {
		err = json.Unmarshal(output, &found)
	}
	switch {
	case err != nil && strings.Contains(err.Error(), "not in qcow2 format"):
		return found, fmt.Errorf("%s is not a qcow2 image: correct the path or the format", file.Path)
	case err != nil:
		return found, err
	case found.Encrypted:
		return found, fmt.Errorf("%s is encrypted: export it with a qemu-nbd that has the secret, and give the NBD URI as the path", file.Path)
	case found.Specific.Data.Corrupt:
		return found, fmt.Errorf(`%s is marked as corrupt: copy it, then repair it with "qemu-img check -r all %[1]s"`, file.Path)
	case found.Backing != "" && !strings.HasPrefix(found.Backing, "/"):
		return found, fmt.Errorf("%s is backed by %s, which is not a file: export it with qemu-nbd, and give the NBD URI as the path", file.Path, found.Backing)
	case found.Backing != "" && found.BackingFormat == "":
		// QEMU would guess, and a guest that once wrote a raw backing file could so read any file of the host.
		return found, fmt.Errorf(`%s does not record the format of its backing file: set it with "qemu-img rebase -u -f %s -b %s -F FORMAT %[1]s"`,
			file.Path, file.Format, found.Backing)
	}
	return found, nil
}

// qemuImg runs qemu-img, which holds lock, if there is one, for as long as it lives.
func qemuImg(ctx context.Context, lock *os.File, args ...string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, "qemu-img", args...)
	var stderr bytes.Buffer
	cmd.Stderr, cmd.SysProcAttr = &stderr, &syscall.SysProcAttr{Setpgid: true}
	if lock != nil {
		cmd.ExtraFiles = []*os.File{lock}
	}
	output, err := cmd.Output()
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return nil, errNoTool("qemu-img")
	case err != nil:
		// A check prints a line for each bad cluster, and then the sum.
		const kept = 3
		lines := slices.Collect(strings.Lines(stderr.String()))
		return nil, fmt.Errorf("%s (%w)", oneLine(strings.Join(lines[max(0, len(lines)-kept):], "")), err)
	}
	return output, nil
}

func errNoTool(name string) error {
	return fmt.Errorf("qcow2 images need %s, which is not on the PATH: install qemu-utils (Debian) or qemu-img (Fedora)", name)
}

func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }
