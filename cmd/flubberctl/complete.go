package main

import (
	"slices"

	"github.com/spf13/cobra"

	"flubber/internal/daemon/config"
	"flubber/internal/operator/attach"
)

// lister gives the names to complete from. With no daemon it has none to offer.
type lister func(*cobra.Command) []string

// completeFirst completes a command's first argument.
func completeFirst(names lister) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return names(cmd), cobra.ShellCompDirectiveNoFileComp
	}
}

// completeEach completes every argument, from the names that are not given yet.
func completeEach(names lister) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		return slices.DeleteFunc(names(cmd), func(name string) bool { return slices.Contains(args, name) }), cobra.ShellCompDirectiveNoFileComp
	}
}

// completeFlags completes the flags that mean the same in every command that has them.
func (o *options) completeFlags(cmd *cobra.Command) {
	for flag, names := range map[string]lister{
		"vm": o.vmNames, "disk": o.diskNames, "volume": o.volumeNames, "domain": new(adoptOptions).domainNames,
		"for": words(attach.Hypervisors()...), "format": words(config.Raw, config.Qcow2), "policy": words(config.Policies()...),
	} {
		if cmd.Flags().Lookup(flag) != nil {
			cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, func(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
				return names(cmd), cobra.ShellCompDirectiveNoFileComp
			}))
		}
	}
	for _, child := range cmd.Commands() {
		o.completeFlags(child)
	}
}

func words[Word ~string](list ...Word) lister {
	return func(*cobra.Command) (names []string) {
		for _, word := range list {
			names = append(names, string(word))
		}
		return names
	}
}

func (o *options) diskNames(cmd *cobra.Command) (names []string) {
	status, _ := o.client().Status(cmd.Context())
	for _, disk := range status.Disks {
		names = append(names, disk.Name)
	}
	return names
}

func (o *options) vmNames(cmd *cobra.Command) (names []string) {
	status, _ := o.client().Status(cmd.Context())
	for _, vm := range status.VMs {
		names = append(names, vm.Name)
	}
	return names
}

func (o *options) volumeNames(cmd *cobra.Command) (names []string) {
	volumes, _ := o.client().Volumes(cmd.Context())
	for _, v := range volumes {
		names = append(names, v.Name)
	}
	return names
}
