package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Storage plugins disagree on what List returns, and a wrong guess looks like a storage with no users.
// So a listing is believed only if it shows the keyring, which is always in the issuer's folder.
// In this file, folders and entries are relative to the issuer's folder.

const (
	shardCount = 4096

	// maxEmptyShards is how many empty folders in a row make it worth asking which folders exist.
	maxEmptyShards = 16

	// listTimeout allows for a List that reads a whole table or bucket.
	listTimeout = 2 * time.Minute
)

var (
	keyPattern   = regexp.MustCompile(`^[0-9a-f]{64}$`)
	errNotListed = errors.New("the storage's List does not return a file that is known to be there")
)

// IsKey reports whether text can be a Key.
func IsKey(text string) bool { return keyPattern.MatchString(text) }

// listMode is a way to call List.
type listMode struct {
	suffix    string // Object stores look inside a folder only if its name ends in a slash.
	recursive bool
}

// listModes begins with the mode that is cheap on file storage.
var listModes = []listMode{
	{},
	{recursive: true},
	{suffix: "/"},
	{suffix: "/", recursive: true},
}

// listKeys yields the key of each record after a key, once and in order. It stops at an error.
func (s *Store) listKeys(ctx context.Context, after Key) iter.Seq2[Key, error] {
	return func(yield func(Key, error) bool) {
		err := s.listRecords(ctx, after, func(entries []string) bool {
			for _, key := range recordKeys(entries) {
				if key > after && !yield(key, nil) {
					return false
				}
			}
			return true
		})
		if err != nil {
			yield("", fmt.Errorf("listing %s: %w", s.folder, err))
		}
	}
}

// recordKeys returns the keys of the entries that are records, in order and without repeats.
func recordKeys(entries []string) []Key {
	var keys []Key
	for _, entry := range entries {
		name := path.Base(entry)
		if IsKey(name) && entry == path.Join("users", name[:3], name) {
			keys = append(keys, Key(name))
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// listRecords finds a way to list that works on this storage. It passes the entries to visit, either
// all at once or one folder at a time, until visit returns false.
func (s *Store) listRecords(ctx context.Context, after Key, visit func(entries []string) bool) error {
	sealer, err := s.Sealer(ctx)
	if err != nil {
		return err
	}
	keyring := strings.TrimPrefix(s.keyringPath(sealer), s.folder+"/")

	var recursiveErr error
	for _, mode := range listModes {
		entries, err := s.listFolder(ctx, "", mode)
		switch {
		case err != nil && mode.recursive:
			// Some plugins refuse every recursive List.
			recursiveErr = err
		case err != nil:
			return err
		case slices.Contains(entries, keyring):
			// The keyring is in a subfolder, so this listing has the files at every depth.
			visit(entries)
			return nil
		case !mode.recursive && slices.Contains(entries, path.Dir(keyring)):
			return s.walkShards(ctx, shardWalk{mode: mode, keyring: keyring, listsFolders: true}, after, visit)
		}
	}

	// What remains is a storage that lists only the files directly in a folder.
	for _, mode := range []listMode{{}, {suffix: "/"}} {
		if s.checkListed(ctx, keyring, mode) == nil {
			return s.walkShards(ctx, shardWalk{mode: mode, keyring: keyring}, after, visit)
		}
	}
	return errors.Join(errNotListed, recursiveErr)
}

// shardWalk says how to list a storage one folder at a time.
type shardWalk struct {
	mode         listMode
	keyring      string
	listsFolders bool // List returns a folder's subfolders as well as its files.
}

// walkShards tries the users' folders in order, because file storage reads all of them in order to list them.
// Only if most seem to be empty does it ask which ones exist.
func (s *Store) walkShards(ctx context.Context, w shardWalk, after Key, visit func(entries []string) bool) error {
	var existing []string
	askedWhichExist := false
	emptyInARow := 0
	for n := range shardCount {
		shard := fmt.Sprintf("%03x", n)
		if after != "" && shard < string(after[:3]) {
			continue
		}
		folder := path.Join("users", shard)
		if _, exists := slices.BinarySearch(existing, folder); askedWhichExist && !exists {
			continue
		}
		entries, err := s.listFolder(ctx, folder, w.mode)
		if err != nil {
			return err
		}
		if !visit(entries) {
			return nil
		}
		emptyInARow++
		if len(entries) > 0 {
			emptyInARow = 0
		}
		if emptyInARow == maxEmptyShards && w.listsFolders && !askedWhichExist {
			if existing, err = s.listFolder(ctx, "users", w.mode); err != nil {
				return err
			}
			slices.Sort(existing)
			askedWhichExist = true
		}
	}
	// If a volume has gone or an outage has begun meanwhile, the folders may only have seemed empty.
	return s.checkListed(ctx, w.keyring, w.mode)
}

// checkListed returns an error unless a listing of a file's folder has that file.
func (s *Store) checkListed(ctx context.Context, file string, mode listMode) error {
	entries, err := s.listFolder(ctx, path.Dir(file), mode)
	if err == nil && !slices.Contains(entries, file) {
		return errNotListed
	}
	return err
}

// listFolder returns what storage lists for a folder. A folder that does not exist is empty.
func (s *Store) listFolder(ctx context.Context, folder string, mode listMode) ([]string, error) {
	fullPath := path.Join(s.folder, folder)
	var paths []string
	var err error
	// File storage fails in the same way for a missing folder and for an entry that goes while it is listed.
	for range 5 {
		paths, err = s.callList(ctx, fullPath+mode.suffix, mode.recursive)
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
		if !s.exists(ctx, fullPath) {
			return nil, ctx.Err()
		}
	}
	if err != nil {
		return nil, err
	}
	// ss098/certmagic-s3 returns no error when a listing breaks off, but ends it with an empty name.
	if len(paths) > 0 && paths[len(paths)-1] == "" {
		return nil, errors.New("the storage's List broke off")
	}

	entries := make([]string, 0, len(paths))
	for _, listed := range paths {
		// A plugin may put a slash or the bucket's prefix before a path, and a slash after a folder.
		if _, entry, inFolder := strings.Cut(listed, s.folder+"/"); inFolder {
			entries = append(entries, strings.TrimSuffix(entry, "/"))
		} else {
			// This is either a bare name, or a path from elsewhere, which then matches nothing.
			entries = append(entries, path.Join(folder, listed))
		}
	}
	return entries, nil
}

func (s *Store) exists(ctx context.Context, fullPath string) bool {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	return s.Storage.Exists(ctx, fullPath)
}

// callList stops waiting when ctx ends, but never cancels the call. The DynamoDB plugin exits the
// process at any error in List, so a reload or an interrupted command would otherwise stop Caddy.
func (s *Store) callList(ctx context.Context, prefix string, recursive bool) ([]string, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	type result struct {
		paths []string
		err   error
	}
	done := make(chan result, 1)
	go func() {
		paths, err := s.Storage.List(context.WithoutCancel(ctx), prefix, recursive)
		done <- result{paths, err}
	}()
	select {
	case r := <-done:
		return r.paths, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
