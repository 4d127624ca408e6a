package trace

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

// perCPU matches the names that blktrace gives its files.
var perCPU = regexp.MustCompile(`^(.+)\.blktrace\.\d+$`)

// Files are the files of one trace.
type Files struct {
	Name  string // the prefix that they share, or the one file's path
	Paths []string
}

// FileName returns the name of a trace's file for one CPU.
func FileName(prefix string, cpu int) string { return fmt.Sprintf("%s.blktrace.%d", prefix, cpu) }

// Find returns the traces that the arguments name, each once. As for blkparse,
// a prefix or any one of PREFIX.blktrace.N stands for all those files.
func Find(arguments ...string) ([]Files, error) {
	var traces []Files
	for _, argument := range arguments {
		files, err := find(filepath.Clean(argument))
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(traces, func(t Files) bool { return t.Paths[0] == files.Paths[0] }) {
			traces = append(traces, files)
		}
	}
	return traces, nil
}

func find(path string) (Files, error) {
	if path == "-" {
		return Files{Name: "stdin", Paths: []string{"/dev/stdin"}}, nil
	}
	info, err := os.Stat(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Files{}, err
	}
	prefix, isFile := path, err == nil && !info.IsDir()
	if match := perCPU.FindStringSubmatch(path); isFile && match != nil {
		prefix = match[1]
	} else if isFile {
		return Files{Name: path, Paths: []string{path}}, nil
	}
	switch paths := withPrefix(prefix); {
	case len(paths) > 0:
		return Files{Name: prefix, Paths: paths}, nil
	case isFile: // in a directory that cannot be listed
		return Files{Name: prefix, Paths: []string{path}}, nil
	case err == nil:
		return Files{}, fmt.Errorf("%s is a directory; name the trace's files in it", path)
	default:
		return Files{}, fmt.Errorf("there is no trace at %s, nor at %s", path, FileName(path, 0))
	}
}

func withPrefix(prefix string) (paths []string) {
	dir, base := filepath.Dir(prefix), filepath.Base(prefix)
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if match := perCPU.FindStringSubmatch(entry.Name()); match != nil && match[1] == base {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths
}
