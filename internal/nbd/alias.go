package nbd

import (
	"context"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	lookupTimeout = 2 * time.Second
	maxLinks      = 40 // as in Linux
)

// SameServer reports whether two URIs lead to one socket, or to one address and port.
// It does not connect, so it cannot tell that a server listens in two places.
func (u URI) SameServer(ctx context.Context, other URI) bool {
	if u.network != other.network {
		return false
	} else if u.network == "unix" {
		return sameSocket(u.Address, other.Address)
	}
	host, port, _ := net.SplitHostPort(u.Address)
	otherHost, otherPort, _ := net.SplitHostPort(other.Address)
	if strings.TrimLeft(port, "0") != strings.TrimLeft(otherPort, "0") {
		return false
	}
	own := addresses(ctx, host)
	return host == otherHost || slices.ContainsFunc(addresses(ctx, otherHost), func(a netip.Addr) bool { return slices.Contains(own, a) })
}

func addresses(ctx context.Context, host string) []netip.Addr {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	found, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host) // a name that does not resolve is like no other
	for i, a := range found {
		found[i] = a.Unmap()
	}
	return found
}

func sameSocket(a, b string) bool {
	first, err := os.Stat(a)
	if second, errOther := os.Stat(b); err == nil && errOther == nil {
		return os.SameFile(first, second)
	}
	return follow(a) == follow(b)
}

// follow resolves links to a socket that may not exist yet.
func follow(path string) string {
	for range maxLinks {
		if dir, err := filepath.EvalSymlinks(filepath.Dir(path)); err == nil {
			path = filepath.Join(dir, filepath.Base(path))
		}
		target, err := os.Readlink(path)
		if err != nil {
			break
		} else if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(path), target)
		}
		path = target
	}
	return path
}
