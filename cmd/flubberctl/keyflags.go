package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flubber/internal/daemon/config"
	"flubber/internal/units"
)

// keyFlag is a config key as a flag, so that both take the same values.
type keyFlag[T any] struct {
	key  config.Key[T]
	into *T
}

func (f keyFlag[T]) Set(text string) error { return f.key.Set(f.into, text) }

func (f keyFlag[T]) String() string { return "" }

func (f keyFlag[T]) Type() string {
	if f.key.Switch {
		return "bool"
	}
	return "value"
}

// addKeyFlags gives cmd a flag for each key. --max_iops is taken for --max-iops.
func addKeyFlags[T any](cmd *cobra.Command, keys []config.Key[T], into *T) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(flagName(name))
	})
	for _, key := range keys {
		flag := flags.VarPF(keyFlag[T]{key, into}, key.Name, "", key.Help)
		if key.Switch {
			flag.NoOptDefVal = "true"
		}
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return explainFlag(err, config.Names(keys)) })
}

// explainFlag adds to an unknown flag the one that was probably meant.
func explainFlag(err error, keys []string) error {
	unknown, isUnknown := errors.AsType[*pflag.NotExistError](err)
	if !isUnknown {
		return err
	}
	name := unknown.GetSpecifiedName()
	if key := config.SLOKey(name); key != "" && !slices.Contains(keys, key) {
		return fmt.Errorf(`%w: an SLO belongs to a VM, so use "flubberctl slo set VM --%s"`, err, flagName(key))
	} else if key := config.Meant(name, keys); key != "" {
		return fmt.Errorf("%w: did you mean --%s?", err, flagName(key))
	}
	return err
}

func flagName(key string) string { return strings.ReplaceAll(key, "_", "-") }

// durationFlag takes a time as the config does.
type durationFlag struct{ into *time.Duration }

func (f durationFlag) Set(text string) (err error) {
	*f.into, err = units.ParseDuration(text)
	return err
}

func (f durationFlag) String() string { return f.into.String() }

func (durationFlag) Type() string { return "time" }

// arguments accepts from one to most arguments, and otherwise shows the ones to give.
func arguments(most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 || len(args) > most {
			return fmt.Errorf("wrong number of arguments: write %s", cmd.UseLine())
		}
		return nil
	}
}
