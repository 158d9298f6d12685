// Package memstorage is an in-memory certmagic.Storage that can be made to fail. It does no I/O, so
// it works under the simulated clock of testing/synctest. The tests of the secret, store and grant
// packages use it, and pluginstorage stores its values in it.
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

// ErrFull is the error that Store and Delete return when a test has made writes fail.
var ErrFull = errors.New("no space left on device")

// lockPollInterval is how often a waiting Lock tries again. It matches Caddy's file storage.
const lockPollInterval = time.Second

// Storage implements certmagic.Storage in memory. It is safe for concurrent use.
type Storage struct {
	// ListCalls counts the calls to List, including those that Exists makes.
	ListCalls atomic.Int64

	mu    sync.Mutex
	files map[string]file
	locks map[string]bool
	// writesLeft is the number of writes that will still succeed. A negative number means all.
	writesLeft       int
	unlocksFailUntil time.Time
}

// file is one stored value.
type file struct {
	data     string
	modified time.Time
}

// New returns a Storage that contains files, a map from key to value. files may be nil.
func New(files map[string]string) *Storage {
	s := &Storage{locks: map[string]bool{}, writesLeft: -1}
	s.Replace(files)
	return s
}

// Replace discards everything stored and stores files instead. It does not affect locks.
func (s *Storage) Replace(files map[string]string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files = map[string]file{}
	for key, data := range files {
		s.files[key] = file{data: data, modified: time.Now()}
	}
}

// Files returns a copy of everything stored, as a map from key to value.
func (s *Storage) Files() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	files := map[string]string{}
	for key, f := range s.files {
		files[key] = f.data
	}
	return files
}

// FailAfterWrites lets the given number of writes succeed, and makes every later write fail with ErrFull.
// A write is a Store or a Delete. A negative number lets all writes succeed.
func (s *Storage) FailAfterWrites(writes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writesLeft = writes
}

// FailUnlocksFor makes every Unlock fail, and leave its lock in place, until d has passed.
func (s *Storage) FailUnlocksFor(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unlocksFailUntil = time.Now().Add(d)
}

// write calls change with s.mu locked, or returns ErrFull if no more writes may succeed.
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

// Store implements certmagic.Storage.
func (s *Storage) Store(_ context.Context, key string, value []byte) error {
	return s.write(func() { s.files[key] = file{data: string(value), modified: time.Now()} })
}

// Delete implements certmagic.Storage. It deletes one file, and succeeds if the key is missing.
func (s *Storage) Delete(_ context.Context, key string) error {
	return s.write(func() { delete(s.files, key) })
}

// find returns the file stored under key, or fs.ErrNotExist.
func (s *Storage) find(key string) (file, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f, ok := s.files[key]; ok {
		return f, nil
	}
	return file{}, fs.ErrNotExist
}

// Load implements certmagic.Storage.
func (s *Storage) Load(_ context.Context, key string) ([]byte, error) {
	f, err := s.find(key)
	return []byte(f.data), err
}

// Stat implements certmagic.Storage for files. A folder is reported as fs.ErrNotExist.
func (s *Storage) Stat(_ context.Context, key string) (certmagic.KeyInfo, error) {
	f, err := s.find(key)
	return certmagic.KeyInfo{Key: key, Modified: f.modified, Size: int64(len(f.data)), IsTerminal: true}, err
}

// Exists implements certmagic.Storage. It is true for a file, and for a folder that has files in it.
func (s *Storage) Exists(ctx context.Context, key string) bool {
	_, fileErr := s.find(key)
	_, folderErr := s.List(ctx, key, false)
	return fileErr == nil || folderErr == nil
}

// List implements certmagic.Storage. It returns the files and folders directly in folder or, if
// recursive is true, the files at any depth, in no particular order. A folder with no files is
// reported as fs.ErrNotExist.
func (s *Storage) List(_ context.Context, folder string, recursive bool) ([]string, error) {
	s.ListCalls.Add(1)

	found := map[string]bool{}
	for key := range s.Files() {
		rest, isInFolder := strings.CutPrefix(key, folder+"/")
		if !isInFolder {
			continue
		}
		if recursive {
			found[key] = true
			continue
		}
		name, _, _ := strings.Cut(rest, "/")
		found[path.Join(folder, name)] = true
	}

	if len(found) == 0 {
		return nil, fs.ErrNotExist
	}
	return slices.Collect(maps.Keys(found)), nil
}

// Lock implements certmagic.Locker. It polls until the lock is free or ctx is done. Unlike a lock
// in Caddy's file storage, the lock never goes stale.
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
		case <-time.After(lockPollInterval):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Unlock implements certmagic.Locker. It releases the lock no matter who took it.
func (s *Storage) Unlock(_ context.Context, name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().Before(s.unlocksFailUntil) {
		return fs.ErrPermission
	}
	delete(s.locks, name)
	return nil
}
