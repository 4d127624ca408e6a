package config

import (
	"errors"
	"fmt"
	"regexp"
)

// Key is one key of a table that is read into a T. flubberctl has a flag for each.
type Key[T any] struct {
	Name   string
	Help   string // a word in backquotes names the value
	Switch bool   // its flag needs no value
	Set    func(into *T, text string) error
}

func key[T, V any](name, help string, parse func(string) (V, error), field func(*T) *V) Key[T] {
	_, isSwitch := any(field(new(T))).(*bool)
	return Key[T]{Name: name, Help: help, Switch: isSwitch, Set: func(into *T, text string) error {
		value, err := parse(text)
		if err == nil {
			*field(into) = value
		}
		return err
	}}
}

// readKeys reports whether every key that is given was good.
func readKeys[T any](t *Table, keys []Key[T], into *T) (good bool) {
	good = true
	for _, k := range keys {
		if !t.read(k.Name, func(text string) error { return k.Set(into, text) }) && t.Has(k.Name) {
			good = false
		}
	}
	return good
}

// KeyError is a mistake in one key, from a check that does not know where the
// value came from. With no Key it is about the whole table.
type KeyError struct {
	Key string
	Err error
}

func keyErrorf(key, format string, args ...any) error {
	return &KeyError{key, fmt.Errorf(format, args...)}
}

func (e *KeyError) Error() string {
	if e.Key == "" {
		return e.Err.Error()
	}
	return e.Key + ": " + e.Err.Error()
}

func (e *KeyError) Unwrap() error { return e.Err }

func keyOf(err error) (key string, cause error) {
	if mistake, ok := errors.AsType[*KeyError](err); ok {
		return mistake.Key, mistake.Err
	}
	return "", err
}

// reject records err, if there is one, at the key that it names.
func (t *Table) reject(err error) {
	if key, cause := keyOf(err); cause != nil {
		t.Errorf(key, "%v", cause)
	}
}

var goodName = regexp.MustCompile(`^\w[\w.-]{0,99}$`)

// CheckName accepts the name of a VM, volume or disk. Names become file names,
// so none can hold a slash or start with a dot.
func CheckName(name string) error {
	if !goodName.MatchString(name) {
		return fmt.Errorf("%q cannot be a name: use up to 100 ASCII letters, digits, '_', '-' and '.', and start with a letter or digit", name)
	}
	return nil
}

func verbatim(text string) (string, error) { return text, nil }
