package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

func backupCommand() command {
	return command{
		name:    "backup",
		args:    "DIR",
		summary: "Copy the log and its keys to a new folder",
		about: "The copy is of one moment, also while the daemon writes, and is verified when\n" +
			"done. DIR must be new or empty, and then works as an AUTHSOME_HOME. It holds\n" +
			"private keys: keep it as safe as the home.",
		examples: []string{"authsome backup /mnt/backups/authsome-$(date +%F)"},
		setup:    func(c *cli, _ *flag.FlagSet) action { return c.backup },
	}
}

func (c *cli) backup(ctx context.Context, args []string) error {
	ctx, stop := interruptible(ctx)
	defer stop()
	from, err := c.home()
	if err != nil {
		return err
	}
	if !exists(from.database()) {
		return fmt.Errorf("there is no log to back up in %s", from.path())
	}
	key, err := readVerifierKey(from.verifierKeyFile())
	if err != nil {
		return err
	}
	dir, err := filepath.Abs(args[0])
	if err != nil {
		return err
	}
	if inside, err := os.ReadDir(dir); len(inside) > 0 || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is not an empty folder, and a backup overwrites nothing: name a new one", dir)
	}
	// The copy gets its name last, so a backup that broke off never looks like one.
	partial, to := home(filepath.Join(dir, "unfinished-"+randomHex(4))), home(dir)
	defer os.RemoveAll(string(partial))
	if err := copyHome(ctx, from, partial); err != nil {
		return err
	}
	show, wipe := c.progress("verified %d entries")
	v, err := verifyDatabase(ctx, partial.database(), key, verification{progress: show})
	wipe()
	if err != nil {
		return fmt.Errorf("cannot verify the copy: %w", err)
	}
	if err := os.Rename(partial.path(), to.path()); err != nil {
		return err
	}
	if err := errors.Join(syncFolder(to.path()), syncFolder(dir)); err != nil {
		return err
	}
	if err := v.finish(); err != nil {
		return fmt.Errorf("the copy in %s is kept, but %w", dir, err)
	}
	return report(c, struct {
		Path    string `json:"path"`
		Entries int64  `json:"entries"`
	}{dir, v.tree.size}, "copied %s to %s, and verified them", counted(v.tree.size, "entry", "entries"), dir)
}

// copyHome copies the keys after the database, so that every identity in the
// copy has its key.
func copyHome(ctx context.Context, from, to home) error {
	if err := to.create(); err != nil {
		return err
	}
	if err := copyDatabase(ctx, from.database(), to.database()); err != nil {
		return err
	}
	names := []string{"log.key", "log.pub"}
	keys, err := os.ReadDir(from.path("keys"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, key := range keys {
		if filepath.Ext(key.Name()) == ".key" {
			names = append(names, filepath.Join("keys", key.Name()))
		}
	}
	for _, name := range names {
		text, err := os.ReadFile(from.path(name))
		if err == nil {
			err = writeFile(to.path(name), string(text), os.Rename)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
