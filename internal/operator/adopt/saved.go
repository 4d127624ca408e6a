package adopt

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"flubber/internal/operator/libvirt"
	"flubber/internal/storage/durable"
)

// readSaved returns nil if there is no file.
func readSaved(path string) (*libvirt.Domain, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	d, err := libvirt.Parse(string(text))
	if err != nil {
		return nil, fmt.Errorf("%s is damaged (%w): restore it, or move it away and edit the domain by hand", path, err)
	}
	return d, nil
}

// save is the step that replaces the saved definition with next, or with nil removes it.
func (p *Plan) save(next *libvirt.Domain) step {
	to := func(d *libvirt.Domain) func(context.Context) error {
		return func(context.Context) error {
			if d == nil {
				if _, err := os.Lstat(p.SavedXML); err != nil {
					return nil //nolint:nilerr // there is nothing to remove
				}
				return os.Remove(p.SavedXML)
			}
			if err := os.MkdirAll(filepath.Dir(p.SavedXML), 0o700); err != nil {
				return err
			}
			return durable.Write(p.SavedXML, []byte(d.String()))
		}
	}
	return step{to(next), to(p.saved)}
}
