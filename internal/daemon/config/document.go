package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
)

const (
	// maxFileSize is room for some ten thousand volumes.
	maxFileSize = 4 << 20
	// maxMistakes bounds how many are reported at once.
	maxMistakes = 20
)

// Document is a config or scenario file being read. It gathers the mistakes
// that its readers find, so that an operator sees them all at once.
type Document struct {
	file     string
	dir      string // absolute
	meta     toml.MetaData
	root     *Table
	outline  *outline
	mistakes []remark
	warnings []remark
}

// remark is a mistake or a warning about one key.
type remark struct {
	line int
	text string
}

// Read parses a TOML file in whatever encoding it was saved.
func Read(file string) (*Document, error) {
	f, err := os.Open(file)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxFileSize {
		return nil, fmt.Errorf("%s: over 4 MiB, so not a TOML file: is it a disk image?", file)
	}
	return parseDocument(file, raw)
}

// parseDocument is Read for a file whose bytes are at hand.
func parseDocument(file string, raw []byte) (*Document, error) {
	dir, err := filepath.Abs(filepath.Dir(file))
	if err != nil {
		return nil, err
	}
	d := &Document{file: file, dir: dir}
	d.root = &Table{doc: d}
	text := decodeText(raw)
	if d.outline, err = scanOutline(file, text); err != nil {
		return nil, err
	}
	d.meta, err = toml.Decode(text, &d.root.values)
	if syntax, ok := errors.AsType[toml.ParseError](err); ok {
		return nil, syntaxError(file, text, syntax)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	return d, nil
}

// Root returns the table of the keys that come before any header.
func (d *Document) Root() *Table { return d.root }

// Err returns the mistakes found, one a line, among them every key that no
// reader asked for. Call it when all has been read.
func (d *Document) Err() error {
	d.root.rejectUnknown()
	lines := inOrder(d.mistakes)
	if len(lines) == 0 {
		return nil
	}
	if len(lines) >= maxMistakes {
		lines = append(lines, d.file+": there may be more mistakes")
	}
	return errors.New(strings.Join(lines, "\n"))
}

// Warnings returns what is legal but probably not meant.
func (d *Document) Warnings() []string { return inOrder(d.warnings) }

// release keeps only where the keys are. The parsed values take some kilobytes for each volume.
func (d *Document) release() {
	d.meta = toml.MetaData{}
	d.root.release()
}

func inOrder(remarks []remark) []string {
	slices.SortStableFunc(remarks, func(a, b remark) int { return cmp.Compare(a.line, b.line) })
	lines := make([]string, len(remarks))
	for i, r := range remarks {
		lines[i] = r.text
	}
	return lines
}

var (
	assignment  = regexp.MustCompile(`^\s*([\w.-]+)\s*([=:])\s*([^#]*?)\s*(#.*)?$`)
	commaNumber = regexp.MustCompile(`^[\d.]+,[\d.,]*$`)
	oddSpace    = regexp.MustCompile(`[\x{a0}\x{2000}-\x{200d}\x{202f}\x{3000}]`)
)

// syntaxError adds a fix to the parser's message for the usual slips.
func syntaxError(file, text string, syntax toml.ParseError) error {
	// The parser's own count is one too high when a line ends too soon.
	number := 1 + strings.Count(text[:max(0, min(syntax.Position.Start, len(text)))], "\n")
	line := strings.Split(text, "\n")[number-1]
	message, parts := syntax.Message, assignment.FindStringSubmatch(line)
	switch {
	case strings.Contains(message, "already been defined"):
		message += " Keep one of the two."
	case strings.ContainsAny(line, "“”‘’„"):
		message += `: replace the curly quotes with straight ones (")`
	case oddSpace.MatchString(line):
		message += ": retype the line, which holds a special or invisible space"
	case parts == nil:
		message += ": a line is a [table], a key = value, or a # comment"
	case parts[2] == ":":
		message = fmt.Sprintf("%s: write = in place of the colon", parts[1])
	case parts[3] == "":
		message = fmt.Sprintf("%s: give it a value, or remove the line", parts[1])
	case commaNumber.MatchString(parts[3]):
		message = fmt.Sprintf("%s: a number has no comma: write it like 1000 or 0.5", parts[1])
	case !strings.ContainsAny(parts[3], `"'[{`):
		message = fmt.Sprintf("%s: the value needs quotes: write %[1]s = %q", parts[1], parts[3])
	default:
		message = parts[1] + ": " + message
	}
	return fmt.Errorf("%s:%d: %s", file, number, message)
}
