package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
)

// maxBody bounds a request's body.
const maxBody = 64 << 10

// Error is a refusal: an HTTP status, and a message that names the fix.
type Error struct {
	Code    int    `json:"-"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an *Error with an HTTP status.
func Errorf(code int, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// WriteError answers with err, whose status is 500 unless it holds an *Error.
func WriteError(w http.ResponseWriter, err error) {
	code := http.StatusInternalServerError
	if refusal, ok := errors.AsType[*Error](err); ok {
		code = refusal.Code
	}
	write(w, code, Error{Message: err.Error()})
}

// Daemon is what the routes lead to. Client has the same methods.
type Daemon interface {
	Status(ctx context.Context) (Status, error)
	VMStatus(ctx context.Context, vm string) (Status, error)
	ReloadConfig(ctx context.Context) (Status, error)
	SLO(ctx context.Context, vm string) (SLOResult, error)
	SetSLO(ctx context.Context, vm string, patch SLOPatch) (SLOResult, error)
	ClearSLO(ctx context.Context, vm string) (SLOResult, error)
	Volumes(ctx context.Context) ([]Volume, error)
	Volume(ctx context.Context, name string) (Volume, error)
	AddVolume(ctx context.Context, v NewVolume) (Volume, error)
	RemoveVolume(ctx context.Context, name string, force bool) (Volume, error)
	ResizeVolume(ctx context.Context, name string, size Resize) (Volume, error)
	AcceptVolume(ctx context.Context, name string) (Volume, error)
}

// Routes returns the API of d. More routes may be added to it.
func Routes(d Daemon) *http.ServeMux {
	mux := http.NewServeMux()
	route(mux, "GET /v1/status", func(r *http.Request) (Status, error) {
		return d.Status(r.Context())
	})
	route(mux, "POST /v1/reload", func(r *http.Request) (Status, error) {
		return d.ReloadConfig(r.Context())
	})
	route(mux, "GET /v1/vms/{vm}", func(r *http.Request) (Status, error) {
		return d.VMStatus(r.Context(), r.PathValue("vm"))
	})
	route(mux, "GET /v1/vms/{vm}/slo", func(r *http.Request) (SLOResult, error) {
		return d.SLO(r.Context(), r.PathValue("vm"))
	})
	routeWithBody(mux, "PATCH /v1/vms/{vm}/slo", func(r *http.Request, patch SLOPatch) (SLOResult, error) {
		return d.SetSLO(r.Context(), r.PathValue("vm"), patch)
	})
	route(mux, "DELETE /v1/vms/{vm}/slo", func(r *http.Request) (SLOResult, error) {
		return d.ClearSLO(r.Context(), r.PathValue("vm"))
	})
	route(mux, "GET /v1/volumes", func(r *http.Request) ([]Volume, error) {
		return d.Volumes(r.Context())
	})
	routeWithBody(mux, "POST /v1/volumes", func(r *http.Request, v NewVolume) (Volume, error) {
		return d.AddVolume(r.Context(), v)
	})
	route(mux, "GET /v1/volumes/{volume}", func(r *http.Request) (Volume, error) {
		return d.Volume(r.Context(), r.PathValue("volume"))
	})
	routeWithBody(mux, "PATCH /v1/volumes/{volume}", func(r *http.Request, size Resize) (Volume, error) {
		return d.ResizeVolume(r.Context(), r.PathValue("volume"), size)
	})
	route(mux, "POST /v1/volumes/{volume}/accept", func(r *http.Request) (Volume, error) {
		return d.AcceptVolume(r.Context(), r.PathValue("volume"))
	})
	route(mux, "DELETE /v1/volumes/{volume}", func(r *http.Request) (Volume, error) {
		text := r.URL.Query().Get("force")
		force, err := strconv.ParseBool(text)
		if err != nil && text != "" {
			return Volume{}, Errorf(http.StatusBadRequest, "force is %q: give true or false", text)
		}
		return d.RemoveVolume(r.Context(), r.PathValue("volume"), force)
	})
	return mux
}

func route[Answer any](mux *http.ServeMux, pattern string, handle func(*http.Request) (Answer, error)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		answer, err := handle(r)
		if err != nil {
			WriteError(w, err)
			return
		}
		write(w, http.StatusOK, answer)
	})
}

func routeWithBody[Body, Answer any](mux *http.ServeMux, pattern string, handle func(*http.Request, Body) (Answer, error)) {
	route(mux, pattern, func(r *http.Request) (answer Answer, _ error) {
		var body Body
		decoder := json.NewDecoder(io.LimitReader(r.Body, maxBody))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&body); err != nil {
			return answer, Errorf(http.StatusBadRequest, "the body is not the JSON object that %s takes: %v", pattern, err)
		}
		return handle(r, body)
	})
}

func write[Answer any](w http.ResponseWriter, code int, answer Answer) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(answer) // it fails only if the client has gone
}
