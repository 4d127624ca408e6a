package config

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// The TOML parser keeps the whole name of every key and of each table above it,
// so its memory grows with the product of these three.
const (
	maxDepth      = 8       // tables and lists within each other; a config needs 4
	maxNameLength = 512     // of a key with the names of its tables
	maxEntries    = 250_000 // keys, tables and lists
)

// outline says on which line each key and table is first named.
type outline struct {
	line     int
	children map[string]*outline
}

// find returns the line of a key, or zero.
func (o *outline) find(key []string) int {
	for _, name := range key {
		if o = o.children[name]; o == nil {
			return 0
		}
	}
	return o.line
}

// scope is a place in a document's nesting.
type scope struct {
	*outline
	depth, nameLength int
	isList            bool
}

// outliner follows just enough of TOML to know the keys. It leaves mistakes to the parser.
type outliner struct {
	line, entries int
	root          scope
	open          []scope // the present table, then the lists and inline tables that are not closed
	key           scope   // as far as it has been read
	inValue       bool
	inHeader      bool
	afterWord     bool // a further word is a mistake, unless a dot comes first
}

// token is a comment, a string of any of the four kinds, a bare word or one other character.
var token = regexp.MustCompile(`\A(?s:#[^\n]*|"""(?:\\.|"{0,2}[^"\\]|"{1,2}\\.)*"*|'''(?:'{0,2}[^'])*'*|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|[\w-]+|[ \t]+|.)`)

// scanOutline reads a document in time and memory that grow only with its
// length, and refuses one that is beyond the limits.
func scanOutline(file, text string) (*outline, error) {
	root := scope{outline: &outline{}}
	s := outliner{line: 1, root: root, open: []scope{root}, key: root}
	for text != "" {
		next := token.FindString(text)
		s.take(next)
		if err := s.checkLimits(); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", file, s.line, err)
		}
		s.line += strings.Count(next, "\n")
		text = text[len(next):]
	}
	return root.outline, nil
}

func (s *outliner) checkLimits() error {
	switch {
	case s.key.depth > maxDepth:
		return fmt.Errorf("keys, tables and lists are nested too deeply: the limit is %d levels", maxDepth)
	case s.key.nameLength > maxNameLength:
		return fmt.Errorf("the key is too long: with the names of its tables, the limit is %d bytes", maxNameLength)
	case s.entries > maxEntries:
		return fmt.Errorf("there are too many keys, tables and lists: the limit is %d", maxEntries)
	}
	return nil
}

func (s *outliner) take(token string) {
	switch token[0] {
	case '#', ' ', '\t':
	case '.':
		s.afterWord = false
	case '=':
		s.inValue = true
	case '\n':
		if len(s.open) == 1 {
			s.inHeader = false
			s.nextItem()
		}
	case ',':
		s.nextItem()
	case '[', '{':
		s.begin(token == "[")
	case ']', '}':
		s.end()
	default:
		if !s.inValue && !s.afterWord {
			s.descend(token)
		}
		s.afterWord = true
	}
}

func (s *outliner) nextItem() {
	s.key = s.open[len(s.open)-1]
	s.inValue, s.afterWord = s.key.isList, false
}

func (s *outliner) begin(isList bool) {
	if !s.inValue && len(s.open) == 1 {
		s.key, s.inHeader = s.root, true
		return
	}
	s.entries++
	if s.key.isList = isList; isList || s.key.depth == s.open[len(s.open)-1].depth {
		s.key.depth++
	}
	s.open = append(s.open, s.key)
	s.nextItem()
}

func (s *outliner) end() {
	if s.inHeader {
		s.open[0] = s.key
	} else if len(s.open) > 1 {
		s.open = s.open[:len(s.open)-1]
		s.nextItem()
	}
}

// descend adds one part to the key.
func (s *outliner) descend(part string) {
	s.entries++
	name := strings.Trim(part, "'")
	if part[0] == '"' {
		unquoted, _ := strconv.Unquote(part)
		name = cmp.Or(unquoted, strings.Trim(part, `"`))
	}
	parent := s.key.outline
	if parent.children == nil {
		parent.children = map[string]*outline{}
	}
	if parent.children[name] == nil {
		parent.children[name] = &outline{line: s.line}
	}
	s.key = scope{outline: parent.children[name], depth: s.key.depth + 1, nameLength: s.key.nameLength + len(name)}
}
