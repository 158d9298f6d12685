// Package memstorage is a certmagic.Storage in memory that can be made to fail, for tests under a simulated clock.
package memstorage

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"
)

// ErrFull is the error of a write that was made to fail.
var ErrFull = errors.New("no space left on device")

// Storage polls a held lock once a second, as Caddy's file storage does. Its locks never go stale.
type Storage struct {
	Lists atomic.Int64 // how many there have been

	mu               sync.Mutex
	files            map[string]file
	locks            map[string]bool
	writesLeft       int // negative for no end
	unlocksFailUntil time.Time
}

type file struct {
	data     string
	modified time.Time
}

// New returns a Storage with these files.
func New(files map[string]string) *Storage {
	s := &Storage{locks: map[string]bool{}, writesLeft: -1}
	s.Replace(files)
	return s
}

// Replace puts other files in place of all.
func (s *Storage) Replace(files map[string]string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files = map[string]file{}
	for key, data := range files {
		s.files[key] = file{data, time.Now()}
	}
}

// Files returns a copy of all.
func (s *Storage) Files() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	files := map[string]string{}
	for key, f := range s.files {
		files[key] = f.data
	}
	return files
}

// FailAfter lets this many writes succeed, and no later one. With a negative number, none fails.
func (s *Storage) FailAfter(writes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writesLeft = writes
}

// FailUnlocks makes Unlock fail for a while.
func (s *Storage) FailUnlocks(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unlocksFailUntil = time.Now().Add(d)
}

func (s *Storage) write(change func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writesLeft == 0 {
		return ErrFull
	}
	s.writesLeft--
	change()
	return nil
}

// Store implements certmagic.Storage, as do the rest.
func (s *Storage) Store(_ context.Context, key string, value []byte) error {
	return s.write(func() { s.files[key] = file{string(value), time.Now()} })
}

func (s *Storage) Delete(_ context.Context, key string) error {
	return s.write(func() { delete(s.files, key) })
}

func (s *Storage) find(key string) (file, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f, ok := s.files[key]; ok {
		return f, nil
	}
	return file{}, fs.ErrNotExist
}

func (s *Storage) Load(_ context.Context, key string) ([]byte, error) {
	f, err := s.find(key)
	return []byte(f.data), err
}

func (s *Storage) Stat(_ context.Context, key string) (certmagic.KeyInfo, error) {
	f, err := s.find(key)
	return certmagic.KeyInfo{Key: key, Modified: f.modified, Size: int64(len(f.data)), IsTerminal: true}, err
}

func (s *Storage) Exists(ctx context.Context, key string) bool {
	_, noFile := s.find(key)
	_, noFolder := s.List(ctx, key, false)
	return noFile == nil || noFolder == nil
}

func (s *Storage) List(_ context.Context, folder string, recursive bool) ([]string, error) {
	s.Lists.Add(1)
	found := map[string]bool{}
	for key := range s.Files() {
		if rest, ok := strings.CutPrefix(key, folder+"/"); ok && recursive {
			found[key] = true
		} else if name, _, _ := strings.Cut(rest, "/"); ok {
			found[path.Join(folder, name)] = true
		}
	}
	if len(found) == 0 {
		return nil, fs.ErrNotExist
	}
	return slices.Collect(maps.Keys(found)), nil
}

func (s *Storage) Lock(ctx context.Context, name string) error {
	for {
		s.mu.Lock()
		wasLocked := s.locks[name]
		s.locks[name] = true
		s.mu.Unlock()
		if !wasLocked {
			return nil
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *Storage) Unlock(_ context.Context, name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().Before(s.unlocksFailUntil) {
		return fs.ErrPermission
	}
	delete(s.locks, name)
	return nil
}
