// Package fakestore is a xenstore in memory that speaks the real one's protocol.
// It has no permissions, and takes each path as it is spelled.
package fakestore

import (
	"maps"
	"net"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"

	"flubber/internal/serve/blkif/xenstore"
)

// Store is ready to use as it is. Any goroutine may use it.
type Store struct {
	mu       sync.Mutex
	nodes    map[string]string // a node exists if it or any under it is here
	sessions map[*session]bool
}

type session struct {
	conn         net.Conn
	out          chan xenstore.Message
	watches      map[string]string // token by path
	transactions map[uint32]*transaction
	last         uint32
}

// transaction fails if a node that it read has another value by its end.
type transaction struct{ read, written map[string]string }

// Connect returns a new client, which the caller closes.
func (s *Store) Connect() *xenstore.Client {
	ours, theirs := net.Pipe()
	c := &session{conn: ours, out: make(chan xenstore.Message, 1<<12), watches: map[string]string{}, transactions: map[uint32]*transaction{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sessions == nil {
		s.sessions = map[*session]bool{}
	}
	s.sessions[c] = true
	go s.serve(c)
	go func() {
		for m := range c.out {
			_ = m.Send(ours) // serve sees the same failure
		}
	}()
	return xenstore.NewClient(theirs)
}

// HangUp ends every connection, as a store that restarts does.
func (s *Store) HangUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.sessions {
		_ = c.conn.Close()
	}
}

// Watches counts the watches of all clients.
func (s *Store) Watches() (count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.sessions {
		count += len(c.watches)
	}
	return count
}

// Get returns a node's value.
func (s *Store) Get(node string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.nodes[node]
}

// Set writes nodes under dir, in one step.
func (s *Store) Set(dir string, values map[string]string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, value := range values {
		s.write(path.Join(dir, name), value)
	}
}

// Remove deletes a node and all under it.
func (s *Store) Remove(node string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(node)
}

func within(node, dir string) bool { return node == dir || strings.HasPrefix(node, dir+"/") }

func (s *Store) write(node, value string) {
	if s.nodes == nil {
		s.nodes = map[string]string{}
	}
	s.nodes[node] = value
	s.announce(node, false)
}

func (s *Store) remove(node string) {
	maps.DeleteFunc(s.nodes, func(other, _ string) bool { return within(other, node) })
	s.announce(node, true)
}

func (s *Store) announce(node string, removed bool) {
	for c := range s.sessions {
		for watched := range c.watches {
			if within(node, watched) {
				c.fire(node, watched)
			} else if removed && within(watched, node) {
				c.fire(watched, watched)
			}
		}
	}
}

func (c *session) fire(node, watched string) {
	c.out <- xenstore.Message{Header: xenstore.Header{Kind: xenstore.KindEvent}, Payload: node + "\x00" + c.watches[watched]}
}

func (s *Store) serve(c *session) {
	for open := true; open; {
		m, err := xenstore.Receive(c.conn)
		s.mu.Lock()
		if open = err == nil; open {
			var refusal xenstore.Refusal
			if m.Payload, refusal = s.answer(c, m); refusal != "" {
				m.Kind, m.Payload = xenstore.KindError, string(refusal)+"\x00"
			}
			c.out <- m
		} else {
			delete(s.sessions, c)
			close(c.out)
		}
		s.mu.Unlock()
	}
}

func (s *Store) answer(c *session, m xenstore.Message) (string, xenstore.Refusal) {
	node, rest, _ := strings.Cut(m.Payload, "\x00")
	tx := c.transactions[m.Transaction]
	switch m.Kind {
	case xenstore.KindRead:
		value, found := s.nodes[node]
		if tx != nil {
			tx.read[node] = value
		}
		if !found {
			return "", xenstore.ErrMissing
		}
		return value, ""
	case xenstore.KindList:
		if names := s.list(node); len(names) <= 4096 {
			return names, ""
		}
		return "", "E2BIG"
	case xenstore.KindListPart:
		offset, _ := strconv.Atoi(strings.TrimSuffix(rest, "\x00"))
		names := (s.list(node) + "\x00")[offset:]
		return "1\x00" + names[:strings.LastIndexByte(names[:min(len(names), 4000)], 0)+1], ""
	case xenstore.KindWrite:
		if tx != nil {
			tx.written[node] = rest
		} else {
			s.write(node, rest)
		}
	case xenstore.KindRemove:
		s.remove(node)
	case xenstore.KindWatch:
		if c.watches[node] != "" {
			return "", "EEXIST"
		}
		c.watches[node] = rest
		c.fire(node, node)
	case xenstore.KindUnwatch:
		delete(c.watches, node)
	case xenstore.KindBegin:
		c.last++
		c.transactions[c.last] = &transaction{map[string]string{}, map[string]string{}}
		return strconv.Itoa(int(c.last)) + "\x00", ""
	case xenstore.KindEnd:
		delete(c.transactions, m.Transaction)
		if node == "T" && !s.commit(tx) {
			return "", "EAGAIN"
		}
	default:
		return "", "EINVAL"
	}
	return "OK\x00", ""
}

func (s *Store) list(dir string) string {
	var names []string
	for node := range s.nodes {
		if below, ok := strings.CutPrefix(node, dir+"/"); ok {
			name, _, _ := strings.Cut(below, "/")
			names = append(names, name+"\x00")
		}
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), "")
}

func (s *Store) commit(tx *transaction) bool {
	for node, value := range tx.read {
		if s.nodes[node] != value {
			return false
		}
	}
	for node, value := range tx.written {
		s.write(node, value)
	}
	return true
}
