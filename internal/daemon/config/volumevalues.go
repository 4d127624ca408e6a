package config

import (
	"encoding/json"
	"fmt"

	"flubber/internal/units"
)

// Negated holds the opposite of a key that is true by default, so that its zero value is the default.
type Negated bool

func parseNegated(text string) (Negated, error) {
	value, err := units.ParseBool(text)
	return Negated(!value), err
}

// MarshalJSON writes the key's own value.
func (n Negated) MarshalJSON() ([]byte, error) { return json.Marshal(!bool(n)) }

// UnmarshalJSON reads the key's own value.
func (n *Negated) UnmarshalJSON(text []byte) error {
	value := true
	err := json.Unmarshal(text, &value)
	*n = Negated(!value)
	return err
}

// OnError says what becomes of a request that finds no space. Empty means Report.
type OnError string

// The values of on_error.
const (
	Report OnError = "report"
	Wait   OnError = "wait"
)

func parseOnError(text string) (OnError, error) {
	if value := OnError(text); value == Report || value == Wait {
		return value, nil
	}
	return "", fmt.Errorf(`%q is unknown: write "report" to fail a request that finds no space, or "wait" to hold it`, text)
}
