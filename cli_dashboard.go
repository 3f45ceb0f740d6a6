package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"html"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"time"
)

const (
	signInFile     = "sign-in.html"
	openerPatience = time.Second // an opener that lasts longer has become the browser
)

func dashboardCommand() command {
	return command{
		name:    "dashboard",
		summary: "Open the log in a browser",
		about: "It prints a sign-in link that works once, for 2 minutes. The page can only\n" +
			"read, and stays signed in for 12 hours.",
		examples: []string{"authsome dashboard", "authsome dashboard --no-open --as build-bot"},
		setup: func(c *cli, flags *flag.FlagSet) action {
			noOpen := flags.Bool("no-open", false, "only print the link")
			return func(ctx context.Context, _ []string) error { return c.dashboard(ctx, !*noOpen) }
		},
	}
}

func (c *cli) dashboard(ctx context.Context, open bool) error {
	cl, err := c.connect(ctx)
	if err != nil {
		return err
	}
	answer, err := call[signInMessage](ctx, cl, http.MethodPost, "/api/sign-in-codes", nil)
	if err != nil {
		return err
	}
	base, err := cl.locate(ctx)
	if err != nil {
		return err
	}
	link := base + dashboardPath + "#code=" + answer.Code // a fragment reaches no server's log
	if err := report(c, struct {
		URL string `json:"url"`
	}{link}, "%s", link); err != nil || !open {
		return err
	}
	if err := c.openInBrowser(cl.home, link); err != nil {
		c.warn("cannot open a browser: %v. Open the link yourself, within 2 minutes", err)
	} else {
		c.warn("opening your browser. If no dashboard appears, open the link yourself, within 2 minutes")
	}
	return nil
}

// openInBrowser hands the browser a private file that leads to the link. On a
// command line, any local user could read the link and spend it first.
func (c *cli) openInBrowser(h home, link string) error {
	path := h.path(signInFile)
	var opener *exec.Cmd
	switch {
	case runtime.GOOS == "darwin":
		opener = exec.Command("open", path)
	case runtime.GOOS == "windows":
		opener = exec.Command("rundll32", "url.dll,FileProtocolHandler", path)
	case c.getenv("DISPLAY") == "" && c.getenv("WAYLAND_DISPLAY") == "":
		return errors.New("there is no display")
	default:
		opener = exec.Command("xdg-open", path)
	}
	if err := h.create(); err != nil {
		return err
	}
	page := fmt.Sprintf(`<!doctype html><meta charset="utf-8"><meta name="color-scheme" content="light dark"><title>authsome</title>`+
		`<meta http-equiv="refresh" content="0;url=%s"><a href="%[1]s">Open the dashboard</a>`+"\n", html.EscapeString(link))
	if err := writeFile(path, page, os.Rename); err != nil {
		return err
	}
	detach(opener)
	if err := opener.Start(); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- opener.Wait() }()
	select {
	case err := <-ended:
		if err != nil {
			return fmt.Errorf("%s ended with %w", opener.Args[0], err)
		}
	case <-time.After(openerPatience):
	}
	return nil
}
