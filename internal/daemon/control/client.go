// Package control is the API on control.sock: its JSON, its client, and the
// routes that lead to the daemon.
package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// answerTimeout is well over the 10 s that the daemon waits for a disk.
const answerTimeout = 30 * time.Second

var errSilent = errors.New("flubberd does not answer: see whether it is stopped, and look at its log")

// Socket returns where the daemon with this run_dir serves the API.
func Socket(runDir string) string { return filepath.Join(runDir, "control.sock") }

// Client talks to one daemon. It keeps no connection between calls.
type Client struct{ http http.Client }

// NewClient returns a client of the daemon with this run_dir.
func NewClient(runDir string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		socket := Socket(runDir)
		conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
		switch {
		case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
			return nil, fmt.Errorf("no flubberd is listening on %s: start it, or give its run_dir with --run-dir", socket)
		case errors.Is(err, os.ErrPermission):
			return nil, fmt.Errorf("no permission to use %s: run as the user that flubberd runs as", socket)
		}
		return conn, err
	}
	return &Client{http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}}
}

// Status returns targets beside actuals.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, "/v1/status", nil)
}

// VMStatus returns the part of the status that bears on one VM.
func (c *Client) VMStatus(ctx context.Context, vm string) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, vmPath(vm), nil)
}

// ReloadConfig has the daemon read its config file again, and returns the status after that.
func (c *Client) ReloadConfig(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodPost, "/v1/reload", nil)
}

// SLO returns a VM's SLO.
func (c *Client) SLO(ctx context.Context, vm string) (SLOResult, error) {
	return call[SLOResult](ctx, c, http.MethodGet, sloPath(vm), nil)
}

// SetSLO overrides the keys that are in the patch.
func (c *Client) SetSLO(ctx context.Context, vm string, patch SLOPatch) (SLOResult, error) {
	return send[SLOResult](ctx, c, http.MethodPatch, sloPath(vm), patch)
}

// ClearSLO gives a VM its SLO from the config file again.
func (c *Client) ClearSLO(ctx context.Context, vm string) (SLOResult, error) {
	return call[SLOResult](ctx, c, http.MethodDelete, sloPath(vm), nil)
}

// Volumes lists the volumes.
func (c *Client) Volumes(ctx context.Context) ([]Volume, error) {
	return call[[]Volume](ctx, c, http.MethodGet, "/v1/volumes", nil)
}

// Volume describes one volume.
func (c *Client) Volume(ctx context.Context, name string) (Volume, error) {
	return call[Volume](ctx, c, http.MethodGet, volumePath(name), nil)
}

// AddVolume starts serving a volume.
func (c *Client) AddVolume(ctx context.Context, v NewVolume) (Volume, error) {
	return send[Volume](ctx, c, http.MethodPost, "/v1/volumes", v)
}

// RemoveVolume stops serving a volume. Only force removes one that is attached.
func (c *Client) RemoveVolume(ctx context.Context, name string, force bool) (Volume, error) {
	return call[Volume](ctx, c, http.MethodDelete, fmt.Sprintf("%s?force=%t", volumePath(name), force), nil)
}

// ResizeVolume grows a volume.
func (c *Client) ResizeVolume(ctx context.Context, name string, size Resize) (Volume, error) {
	return send[Volume](ctx, c, http.MethodPatch, volumePath(name), size)
}

func vmPath(vm string) string { return "/v1/vms/" + url.PathEscape(vm) }

// AcceptVolume serves what is at a volume's path now, also to a running guest.
func (c *Client) AcceptVolume(ctx context.Context, name string) (Volume, error) {
	return call[Volume](ctx, c, http.MethodPost, volumePath(name)+"/accept", nil)
}

func sloPath(vm string) string { return vmPath(vm) + "/slo" }

func volumePath(name string) string { return "/v1/volumes/" + url.PathEscape(name) }

// Do makes any request. The caller closes the body. An answer other than
// success is returned as an *Error.
func (c *Client) Do(ctx context.Context, method, path string, body io.Reader) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://flubberd"+path, body)
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return nil, wrapped.Err // the made-up URL would only confuse
	} else if err != nil {
		return nil, err
	}
	if response.StatusCode < http.StatusMultipleChoices {
		return response, nil
	}
	defer response.Body.Close()
	refusal := &Error{Code: response.StatusCode}
	if json.NewDecoder(response.Body).Decode(refusal) != nil {
		refusal.Message = fmt.Sprintf("flubberd answered %s %s with %s", method, path, response.Status)
	}
	return nil, refusal
}

func send[Answer, Body any](ctx context.Context, c *Client, method, path string, body Body) (answer Answer, _ error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return answer, err
	}
	return call[Answer](ctx, c, method, path, bytes.NewReader(encoded))
}

func call[Answer any](ctx context.Context, c *Client, method, path string, body io.Reader) (answer Answer, _ error) {
	ctx, cancel := context.WithTimeoutCause(ctx, answerTimeout, errSilent)
	defer cancel()
	response, err := c.Do(ctx, method, path, body)
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		return answer, fmt.Errorf("read flubberd's answer: %w", err)
	}
	return answer, nil
}
