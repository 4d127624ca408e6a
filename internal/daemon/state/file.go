package state

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"sync/atomic"
)

// version is the format of the files. Raise it when a field is added, so that
// an older daemon says why it cannot read them.
const version = 1

// content is what a File holds.
type content[T any] interface {
	// clone returns a copy that shares nothing a change may touch, and has no nil map.
	clone() T
	check() error
}

type envelope[T any] struct {
	Version int `json:"version"`
	Data    *T  `json:"data"`
}

// File is a value that outlives the daemon. Reading it never waits for the disk.
type File[T content[T]] struct {
	path    string
	current atomic.Pointer[T]
	writing sync.Mutex
	written fs.FileInfo // the file as it was last read or saved, if it was; guarded by writing

	mu    sync.Mutex
	queue []*change[T]
}

type change[T any] struct {
	apply func(T) error
	err   error
}

func newFile[T content[T]](path string, value T) *File[T] {
	f := &File[T]{path: path}
	f.current.Store(new(value.clone()))
	f.written, _ = os.Stat(path) // there may be none yet
	return f
}

// Get returns the value last saved, which must not be changed.
func (f *File[T]) Get() T { return *f.current.Load() }

// Update changes the value and returns once that is durable. If apply or the
// write fails, the value stays as it was; apply must fail before it changes
// anything. Updates that wait at the same time share one write.
func (f *File[T]) Update(apply func(T) error) error {
	mine := &change[T]{apply: apply}
	f.mu.Lock()
	f.queue = append(f.queue, mine)
	f.mu.Unlock()

	f.writing.Lock()
	defer f.writing.Unlock()
	f.mu.Lock()
	batch := f.queue
	f.queue = nil
	f.mu.Unlock()
	if len(batch) > 0 {
		f.commit(batch)
	}
	return mine.err
}

func (f *File[T]) commit(batch []*change[T]) {
	next := f.Get().clone()
	var applied []*change[T]
	for _, c := range batch {
		if c.err = c.apply(next); c.err == nil {
			applied = append(applied, c)
		}
	}
	if len(applied) == 0 {
		return
	}
	if err := save(f.path, next); err != nil {
		for _, c := range applied {
			c.err = fmt.Errorf("cannot save to state_dir: %w", err)
		}
		return
	}
	f.current.Store(&next)
	f.written, _ = os.Stat(f.path)
}

// Restore saves the value again if its file has been removed, and fails if another hand has changed that.
func (f *File[T]) Restore() (restored bool, _ error) {
	f.writing.Lock()
	defer f.writing.Unlock()
	now, err := os.Stat(f.path)
	switch {
	case f.written == nil || err == nil && now.Size() == f.written.Size() && now.ModTime().Equal(f.written.ModTime()):
		return false, nil
	case errors.Is(err, fs.ErrNotExist):
		if err := save(f.path, f.Get()); err != nil {
			return false, fmt.Errorf("%s has been removed, and cannot be written again: %w", f.path, err)
		}
		f.written, _ = os.Stat(f.path)
		return true, nil
	case err != nil:
		return false, err
	}
	if found, err := load[T](f.path); err == nil && reflect.DeepEqual(found.clone(), f.Get()) {
		f.written = now
		return false, nil
	}
	return false, fmt.Errorf("%s has been changed behind flubberd, which goes on with what it had: remove the file to have that written again", f.path)
}

// save replaces the file so that a crash at any point leaves the old or the new one.
func save[T any](path string, value T) error {
	encoded, err := json.MarshalIndent(envelope[T]{version, &value}, "", "  ")
	if err != nil {
		return err
	}
	draft, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = draft.Write(append(encoded, '\n'))
	if err = errors.Join(err, draft.Sync(), draft.Close()); err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		_ = os.Remove(draft.Name())
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

var errNewer = errors.New("was written by a newer flubberd")

// load returns the zero value if there is no file.
func load[T content[T]](path string) (value T, _ error) {
	raw, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return value, nil
	} else if err != nil {
		return value, err
	}
	var outer envelope[json.RawMessage]
	err = json.Unmarshal(raw, &outer)
	switch {
	case err != nil:
	case outer.Version > version:
		return value, fmt.Errorf("%s %w (format %d, where this one reads up to %d)", path, errNewer, outer.Version, version)
	case outer.Version < 1 || outer.Data == nil:
		err = errors.New(`it lacks "version" or "data"`)
	default:
		decoder := json.NewDecoder(bytes.NewReader(*outer.Data))
		decoder.DisallowUnknownFields()
		if err = decoder.Decode(&value); err == nil {
			err = value.check()
		}
	}
	if err != nil {
		return *new(T), fmt.Errorf("%s is damaged (%w)", path, err)
	}
	return value, nil
}
