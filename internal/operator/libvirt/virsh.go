// Package libvirt reads and changes libvirt's domains, by way of virsh.
package libvirt

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"
)

// answerTimeout allows for a libvirtd that has to start and probe its QEMUs first.
const answerTimeout = 2 * time.Minute

// Client talks to one libvirt daemon. Its zero value takes virsh's default.
type Client struct{ URI string }

func (c Client) virsh(ctx context.Context, input string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	options := []string{"--quiet"}
	if c.URI != "" {
		options = append(options, "--connect", c.URI)
	}
	cmd := exec.CommandContext(ctx, "virsh", append(options, args...)...)
	var stderr bytes.Buffer
	cmd.Stdin, cmd.Stderr, cmd.Env = strings.NewReader(input), &stderr, append(os.Environ(), "LC_ALL=C.UTF-8", "LANGUAGE=")
	output, err := cmd.Output()
	switch {
	case err == nil:
		return strings.TrimSpace(string(output)), nil
	case errors.Is(err, exec.ErrNotFound):
		return "", errors.New("virsh is not on the PATH: install libvirt-clients (Debian) or libvirt-client (Fedora)")
	case ctx.Err() != nil:
		return "", fmt.Errorf("virsh %s: %w", args[0], context.Cause(ctx))
	case stderr.Len() == 0:
		return "", fmt.Errorf("virsh %s: %w", args[0], err)
	}
	return "", fmt.Errorf("virsh %s: %s", args[0], strings.Join(strings.Fields(strings.ReplaceAll(stderr.String(), "error: ", "")), " "))
}

// Definition returns what a domain's next start uses, passwords included.
func (c Client) Definition(ctx context.Context, name string) (*Domain, error) {
	return c.dump(ctx, name, "--inactive", "--security-info")
}

// Current returns a domain as it runs, or its definition if it does not.
func (c Client) Current(ctx context.Context, name string) (*Domain, error) { return c.dump(ctx, name) }

func (c Client) dump(ctx context.Context, name string, options ...string) (*Domain, error) {
	text, err := c.virsh(ctx, "", append([]string{"dumpxml", "--domain", name}, options...)...)
	if err != nil && strings.Contains(err.Error(), "failed to get domain") {
		return nil, fmt.Errorf(`libvirt has no domain %q: "virsh list --all" shows those that it has, and --connect chooses another libvirt`, name)
	} else if err != nil {
		return nil, err
	}
	return Parse(text)
}

// Define replaces a domain's definition.
func (c Client) Define(ctx context.Context, d *Domain) error {
	_, err := c.virsh(ctx, d.String(), "define", "/dev/stdin")
	return err
}

// CheckOff fails unless the domain's next start will be a boot from its definition.
func (c Client) CheckOff(ctx context.Context, d *Domain) error {
	text, err := c.virsh(ctx, "", "dominfo", "--domain", d.UUID())
	if err != nil {
		return err
	}
	info := map[string]string{}
	for line := range strings.Lines(text) {
		key, value, _ := strings.Cut(line, ":")
		info[key] = strings.TrimSpace(value)
	}
	switch {
	case info["Persistent"] != "yes":
		return fmt.Errorf("%s is a transient domain: define it first, and shut it down", d.Name())
	case info["State"] != "shut off":
		return fmt.Errorf(`%s is %s, and its disks can change hands only while it is off: run "virsh shutdown %[1]s" and wait for it`, d.Name(), info["State"])
	case info["Managed save"] == "yes":
		return fmt.Errorf("%s has been saved with its present disks: start it, and shut it down", d.Name())
	}
	return nil
}

// CheckLocal fails if the daemon runs on another host, whose paths mean nothing here.
func (c Client) CheckLocal(ctx context.Context) error {
	text, err := c.virsh(ctx, "", "uri")
	if err != nil {
		return err
	}
	if uri, err := url.Parse(text); err == nil && !slices.Contains([]string{"", "localhost", "127.0.0.1", "::1"}, uri.Hostname()) {
		return fmt.Errorf("the libvirt at %s may be another host's: run this on the domain's host, with --connect qemu:///system", text)
	}
	return nil
}

// Domains names all the domains.
func (c Client) Domains(ctx context.Context) ([]string, error) { return c.names(ctx, "list", "--all") }

// Snapshots names a domain's snapshots.
func (c Client) Snapshots(ctx context.Context, d *Domain) ([]string, error) {
	return c.names(ctx, "snapshot-list", "--domain", d.UUID())
}

// Checkpoints names a domain's checkpoints.
func (c Client) Checkpoints(ctx context.Context, d *Domain) ([]string, error) {
	return c.names(ctx, "checkpoint-list", "--domain", d.UUID())
}

func (c Client) names(ctx context.Context, args ...string) ([]string, error) {
	text, err := c.virsh(ctx, "", append(args, "--name")...)
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' }), err
}

// VolumePath returns where a volume of a storage pool is.
func (c Client) VolumePath(ctx context.Context, pool, volume string) (string, error) {
	return c.virsh(ctx, "", "vol-path", "--pool", pool, "--vol", volume)
}
