package reconnect

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flubber/blk"
)

// unknownGuestWait is how long a guest that has no process here, such as one
// under Xen or on another host, is expected back after a restart.
const unknownGuestWait = time.Minute

// Storage is what a volume's guests see. It is on record while the volume has any.
type Storage struct {
	Instance string    `json:"instance"`
	Path     string    `json:"path"`
	Size     blk.Bytes `json:"size_bytes"` // zero if unknown
}

func storagePath(runDir, volume string) string {
	return filepath.Join(Dir(runDir), volume+"@storage")
}

// CheckStorage fails if a guest that may still run would come back to other storage than it left.
func CheckStorage(runDir, volume string, now Storage) error {
	var last Storage
	text, err := os.ReadFile(storagePath(runDir, volume))
	if err != nil || json.Unmarshal(text, &last) != nil {
		return nil //nolint:nilerr // no guest is on record
	}
	var change string
	switch {
	case now.Instance != last.Instance && now.Path != last.Path:
		change = fmt.Sprintf("%s is not the storage that it had at %s", now.Path, last.Path)
	case now.Instance != last.Instance:
		change = now.Path + " has been replaced"
	case now.Size != 0 && now.Size < last.Size:
		change = fmt.Sprintf("%s has shrunk from %d to %d bytes", now.Path, last.Size, now.Size)
	default:
		return nil
	}
	guests := []string{"its guest"}
	if recorded := recorded(runDir, volume); len(recorded) > 0 {
		guests = nil
		for _, p := range slices.DeleteFunc(recorded, func(p process) bool { return !p.runs() }) {
			guests = append(guests, p.String())
		}
	}
	if len(guests) == 0 {
		return nil
	}
	return fmt.Errorf(`%s is held, as %s while it ran: put the old storage back, or stop the guest, `+
		`or give it what is there now with "flubberctl volume accept %s"`, strings.Join(guests, ", "), change, volume)
}

// ForgetStorage lets a volume's guests come back to whatever is there.
func ForgetStorage(runDir, volume string) error {
	if err := os.Remove(storagePath(runDir, volume)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// SetStorage says what is being served. guests counts those who have it, whatever their way in.
func (t *Tracker) SetStorage(s Storage, guests func() int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.storage, t.guests = s, guests
	t.recordStorage()
}

// GuestsChanged brings the record in line with the number of guests.
func (t *Tracker) GuestsChanged() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.recordStorage()
}

// recordStorage needs t.mu.
func (t *Tracker) recordStorage() {
	if t.frozen || t.guests == nil {
		return
	}
	if t.guests() == 0 {
		if !t.expectsGuest() && ForgetStorage(t.runDir, t.volume) == nil {
			t.onRecord = Storage{}
		}
		return
	}
	t.unknownGuest = false
	if t.onRecord == t.storage {
		return
	}
	path := storagePath(t.runDir, t.volume)
	text, _ := json.Marshal(t.storage) // it has only strings and a number
	if err := errors.Join(os.WriteFile(path+".new", text, 0o600), os.Rename(path+".new", path)); err != nil {
		t.report.Warnf(unrecorded, "a restart could give the guest another file unnoticed: %v", err)
		return
	}
	t.onRecord = t.storage
	t.report.Clear(unrecorded)
}

// expectsGuest reports whether one from an earlier run has yet to come back. t.mu is held.
func (t *Tracker) expectsGuest() bool {
	for _, c := range t.clients {
		if c == (client{}) {
			return true
		}
	}
	return t.unknownGuest && time.Since(t.began) < unknownGuestWait
}
