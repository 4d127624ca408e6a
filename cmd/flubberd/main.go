// Flubberd serves guests' disks, and shares each physical disk among them by their SLOs.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"flubber/internal/daemon"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/logging"
	"flubber/internal/operator/cli"
	"flubber/internal/operator/demo"
)

func main() { os.Exit(cli.Run(newRoot())) }

func newRoot() *cobra.Command {
	var file string
	var checkOnly, showDemo bool
	root := &cobra.Command{
		Use:   "flubberd",
		Short: "Serve guests' disks, and share each physical disk among them by their SLOs",
		Long: "Flubberd serves guests' disks, and shares each physical disk among them by their SLOs.\n" +
			"It runs in the foreground. SIGHUP reloads the config, and SIGTERM drains and stops it.",
		Args:              cobra.NoArgs,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case showDemo && (checkOnly || cmd.Flags().Changed("config")):
				return cli.Usagef("--demo brings its own config: give it alone")
			case showDemo:
				log, flush := logging.New(os.Stderr)
				defer flush()
				return demo.Run(cmd.Context(), cmd.OutOrStdout(), log)
			case checkOnly:
				return check(file, cmd.OutOrStdout(), cmd.ErrOrStderr())
			}
			return serve(cmd.Context(), file)
		},
	}
	root.Flags().StringVar(&file, "config", config.DefaultFile, "the config `file`")
	root.Flags().BoolVar(&checkOnly, "check", false, "check the config and its volumes, and exit")
	root.Flags().BoolVar(&showDemo, "demo", false, "show what scheduling does, on a modelled disk; needs no config and no root")
	return root
}

func check(file string, stdout, stderr io.Writer) error {
	c, err := config.Load(file)
	if err != nil {
		return err
	}
	warnings, err := daemon.Check(c)
	for _, warning := range warnings {
		fmt.Fprintln(stderr, "warning:", warning)
	}
	if err == nil {
		fmt.Fprintf(stdout, "%s is valid\n", file)
	}
	return err
}

func serve(ctx context.Context, file string) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // losing the log's reader must not cost guests their disks

	c, err := config.Load(file)
	if err != nil {
		return err
	}
	log, flush := logging.New(os.Stderr)
	defer flush()
	d, err := daemon.Start(ctx, c, log)
	if err != nil {
		return err
	}
	log.Info().Str("version", cli.Version).Str("run_dir", c.RunDir).Msg("ready")
	notify(log, systemd.SdNotifyReady)

	go func() {
		for range hangUps {
			reload(d, file, log)
		}
	}()
	<-ctx.Done()
	log.Info().Msg("stopping")
	notify(log, systemd.SdNotifyStopping)
	return d.Close()
}

func reload(d *daemon.Daemon, file string, log zerolog.Logger) {
	notify(log, systemd.SdNotifyReloading+"\n"+systemd.SdNotifyMonotonicUsec())
	defer notify(log, systemd.SdNotifyReady)
	if err := d.Reload(file); err != nil {
		log.Error().Err(err).Msg("the config is not reloaded, and the running one stays")
		return
	}
	log.Info().Msg("reloaded the config")
}

func notify(log zerolog.Logger, state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		log.Warn().Err(err).Msg("cannot notify systemd")
	}
}
