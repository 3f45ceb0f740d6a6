package main

// The home's files: where they are, and how they are read and written.

import (
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// A home is the absolute path of $AUTHSOME_HOME. The Python Authsome may share
// it, so everything of ours lies in its audit folder.
type home string

const (
	daemonLockFile = "daemon.lock" // locked for as long as the daemon lives; holds its daemonRecord
	startLockFile  = "start.lock"  // locked by whoever is starting one
	daemonLogFile  = "daemon.log"
)

func (h home) path(names ...string) string {
	return filepath.Join(append([]string{string(h), "audit"}, names...)...)
}

func (h home) database() string             { return h.path("audit.db") }
func (h home) signerKeyFile() string        { return h.path("log.key") }
func (h home) verifierKeyFile() string      { return h.path("log.pub") }
func (h home) keyFile(handle string) string { return h.path("keys", handle+".key") }

func (h home) create() error { return os.MkdirAll(h.path("keys"), 0o700) }

func parseSeed(text string) (ed25519.PrivateKey, error) {
	seed, err := hex.DecodeString(strings.TrimSpace(text))
	if err != nil || len(seed) != ed25519.SeedSize {
		return nil, errors.New("must hold a seed of 64 hex digits")
	}
	return ed25519.NewKeyFromSeed(seed), nil
}

func (h home) readKey(handle string) (ed25519.PrivateKey, error) {
	text, err := readSmallText(h.keyFile(handle))
	if err != nil {
		return nil, err
	}
	key, err := parseSeed(text)
	if err != nil {
		return nil, fmt.Errorf("%s %w", h.keyFile(handle), err)
	}
	return key, nil
}

// ensureKey returns the handle's key, and makes it if there is none. Processes
// that race to make it all get the same one.
func (h home) ensureKey(handle string) (key ed25519.PrivateKey, created bool, err error) {
	key, err = h.readKey(handle)
	if !errors.Is(err, fs.ErrNotExist) {
		return key, false, err
	}
	if err := h.create(); err != nil {
		return nil, false, err
	}
	err = writeFile(h.keyFile(handle), randomHex(ed25519.SeedSize)+"\n", os.Link)
	created = err == nil
	if !created && !errors.Is(err, fs.ErrExist) {
		return nil, false, err
	}
	key, err = h.readKey(handle)
	return key, created, err
}

// readSmallText reads a key, checkpoint or the like, however it was saved.
func readSmallText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(decodeText(f), 64<<10))
	return string(text), err
}

// writeFile makes a 0600 file appear whole and synced, or not at all. publish
// is os.Rename to replace a file, or os.Link to fail if there is one.
func writeFile(path, text string, publish func(from, to string) error) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".new-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.WriteString(text)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := publish(f.Name(), path); err != nil {
		return err
	}
	return syncFolder(filepath.Dir(path))
}

// identify returns what stillAt needs to know a file again.
func identify(path string) (fs.FileInfo, error) {
	info, err := os.Stat(path)
	os.SameFile(info, info) // Windows reads a file's id only now
	return info, err
}

func stillAt(path string, file fs.FileInfo) bool {
	now, err := os.Stat(path)
	return err == nil && os.SameFile(now, file)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
