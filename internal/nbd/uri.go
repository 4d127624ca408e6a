package nbd

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

const defaultPort = "10809"

// MaxNameLength bounds an export's name, in bytes.
const MaxNameLength = 4096

// URI names an export, in the form that the NBD project's uri.md lays down.
type URI struct {
	Export string

	network, Address string
	secure           bool
	hostname         string // that the server's certificate must bear
	certificates     string // a directory
}

var uriStart = regexp.MustCompile(`(?i)^nbds?(\+[a-z]+)?://`)

// IsURI reports whether a volume's path is meant as an NBD URI.
func IsURI(path string) bool { return uriStart.MatchString(path) }

// ParseURI reads an nbd, nbds, nbd+unix or nbds+unix URI.
func ParseURI(text string) (URI, error) {
	u, err := parseURI(text)
	if err != nil {
		return URI{}, fmt.Errorf("NBD URI %q: %w", text, err)
	}
	return u, nil
}

func parseURI(text string) (URI, error) {
	parsed, err := url.Parse(text)
	if err != nil {
		return URI{}, errors.Unwrap(err)
	}
	u := URI{Export: strings.TrimPrefix(parsed.Path, "/"), secure: strings.HasPrefix(parsed.Scheme, "nbds")}
	if len(u.Export) > MaxNameLength || strings.ContainsRune(u.Export, 0) {
		return u, fmt.Errorf("an export name has at most %d bytes and no NUL", MaxNameLength)
	}
	if parsed.Fragment != "" {
		return u, errors.New("write # as %23")
	}
	switch parsed.Scheme {
	case "nbd", "nbds":
		port := cmp.Or(parsed.Port(), defaultPort)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return u, fmt.Errorf("%s is not a port", port)
		}
		u.hostname = cmp.Or(strings.ToLower(parsed.Hostname()), "localhost")
		u.network, u.Address = "tcp", net.JoinHostPort(u.hostname, port)
	case "nbd+unix", "nbds+unix":
		if parsed.Host != "" {
			return u, errors.New("a unix socket has no host; write nbd+unix:///EXPORT?socket=PATH")
		}
		u.network, u.hostname = "unix", "localhost"
	default:
		return u, errors.New("the scheme must be nbd, nbds, nbd+unix or nbds+unix")
	}
	return u, u.parseQuery(parsed.RawQuery)
}

func (u *URI) parseQuery(query string) error {
	// A plus in a URI is a plus; only HTML forms make it a space.
	values, err := url.ParseQuery(strings.ReplaceAll(query, "+", "%2B"))
	if err != nil {
		return err
	}
	for key := range values {
		if err := u.setParameter(key, values.Get(key)); err != nil {
			return err
		}
	}
	if u.Address == "" {
		return errors.New("it names no socket; add ?socket=PATH")
	}
	return nil
}

func (u *URI) setParameter(key, value string) error {
	switch {
	case key == "socket" && u.network != "unix":
		return errors.New("socket needs the scheme nbd+unix or nbds+unix")
	case key == "socket" && strings.HasPrefix(value, "\x00"):
		u.Address = "@" + value[1:]
	case (key == "socket" || key == "tls-certificates") && !filepath.IsAbs(value):
		return fmt.Errorf("%s must be an absolute path", key)
	case key == "socket":
		u.Address = filepath.Clean(value)
	case strings.HasPrefix(key, "tls-") && !u.secure:
		return fmt.Errorf("%s needs the scheme nbds or nbds+unix", key)
	case key == "tls-certificates":
		u.certificates = value
	case key == "tls-hostname":
		u.hostname = value
	case key == "tls-type" && value == "x509", key == "tls-verify-peer" && value == "1":
	case key == "tls-type", key == "tls-verify-peer":
		return fmt.Errorf("%s=%s is not supported: the server is always verified, by its X.509 certificate", key, value)
	default:
		return fmt.Errorf("unknown parameter %q; there are socket, tls-certificates and tls-hostname", key)
	}
	return nil
}

// Server is the socket or the host and port. It is the same for all of a server's exports.
func (u URI) Server() string { return u.Address }
