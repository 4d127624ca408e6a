// Package rig runs the real daemon and the tools around it, for end-to-end
// tests and for benchmark programs. Its functions fail their T instead of
// returning errors, and undo what they did when that T ends.
package rig

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
	"time"
)

// Timeout bounds every wait. It is long enough that only a hang reaches it,
// however busy the machine is.
const Timeout = 4 * time.Minute

// T is the part of *testing.T that the rig uses. Programs get one from Main.
type T interface {
	Helper()
	Logf(format string, args ...any)
	Fatalf(format string, args ...any)
	Failed() bool
	Cleanup(func())
}

// Check fails t if err is not nil.
func Check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Eventually polls until done reports true.
func Eventually(t T, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(Timeout)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up after %v of waiting for %s", Timeout, what)
		}
		time.Sleep(pause)
	}
}

// Main runs a program's body and exits, with status 1 if the body failed.
// An interrupt runs the cleanups of every open scope first.
func Main(body func(T)) {
	interrupt := make(chan os.Signal, 1)
	signal.Notify(interrupt, os.Interrupt, syscall.SIGTERM)
	result := make(chan error, 1)
	go func() { result <- Try(body) }()

	var err error
	select {
	case err = <-result:
	case <-interrupt:
		err = errors.New("interrupted")
		for _, s := range openScopes() {
			s.close()
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// Try runs body in a scope of its own, cleans up after it, and returns its failure.
func Try(body func(T)) error {
	s := &scope{}
	scopes.Store(s, nil)
	defer scopes.Delete(s)
	contain(func() { body(s) })
	s.close()
	return s.failure()
}

// scopes holds each *scope that has not ended.
var scopes sync.Map

func openScopes() []*scope {
	var open []*scope
	for key := range scopes.Range {
		open = append(open, key.(*scope))
	}
	return open
}

// scope is the T of programs.
type scope struct {
	closing sync.Mutex // held while cleanups run

	mu       sync.Mutex
	err      error
	cleanups []func()
}

func (s *scope) Helper() {}

func (s *scope) Logf(format string, args ...any) {
	fmt.Fprintf(os.Stderr, format+"\n", args...)
}

func (s *scope) Fatalf(format string, args ...any) {
	s.mu.Lock()
	s.err = errors.Join(s.err, fmt.Errorf(format, args...))
	s.mu.Unlock()
	runtime.Goexit()
}

func (s *scope) Failed() bool { return s.failure() != nil }

func (s *scope) failure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

func (s *scope) Cleanup(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, f)
}

func (s *scope) close() {
	s.closing.Lock()
	defer s.closing.Unlock()
	for f := s.lastCleanup(); f != nil; f = s.lastCleanup() {
		contain(f)
	}
}

func (s *scope) lastCleanup() func() {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := len(s.cleanups) - 1
	if last < 0 {
		return nil
	}
	f := s.cleanups[last]
	s.cleanups = s.cleanups[:last]
	return f
}

// contain runs f on a goroutine of its own, so that Fatalf ends only f.
func contain(f func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	<-done
}
