package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"slices"
	"strings"
	"time"
)

// Storage plugins disagree on what List returns, and a wrong guess looks like a storage with no
// users. So a listing is trusted only if it shows the keyring, which is always in the issuer's
// folder. In this file, folders and entries are paths relative to the issuer's folder.

const (
	// maxEmptyShards is how many empty folders in a row make it worth asking which folders exist.
	maxEmptyShards = 16

	// listTimeout allows for a List that reads a whole table or bucket.
	listTimeout = 2 * time.Minute

	// maxListAttempts limits how often a folder is listed while entries disappear from it.
	maxListAttempts = 5
)

var errNotListed = errors.New("the storage's List does not return a file that is known to exist")

// listMode is one way to call the storage's List.
type listMode struct {
	// suffix is added to the folder's name. Object stores look inside a folder only if its name
	// ends in a slash.
	suffix    string
	recursive bool
}

// listModes are tried in this order. The first is the one that is cheap on file storage.
var listModes = []listMode{
	{},
	{recursive: true},
	{suffix: "/"},
	{suffix: "/", recursive: true},
}

// listKeys yields the key of each stored record that is greater than after, once and in order. It
// stops after it has yielded an error.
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

// recordKeys returns the keys of those entries that are records, sorted and without repeats. A
// listing can also have folders, temporary files and the keyring.
func recordKeys(entries []string) []Key {
	var keys []Key
	for _, entry := range entries {
		name := path.Base(entry)
		if IsKey(name) && entry == path.Join("users", Key(name).shard(), name) {
			keys = append(keys, Key(name))
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// listRecords finds a way to call List that works on this storage, and passes the entries to visit
// until visit returns false. Depending on the storage, visit gets all entries at once, or one
// folder of records (a shard) at a time, beginning with the folder that would have the key after.
// If no way shows the keyring, it returns errNotListed.
func (s *Store) listRecords(ctx context.Context, after Key, visit func(entries []string) bool) error {
	sealer, err := s.Sealer(ctx)
	if err != nil {
		return err
	}
	keyringEntry := strings.TrimPrefix(s.keyringPath(sealer), s.folder+"/")

	var recursiveErr error
	for _, mode := range listModes {
		entries, err := s.listFolder(ctx, "", mode)
		switch {
		case err != nil && mode.recursive:
			// Some plugins refuse every recursive List.
			recursiveErr = err
		case err != nil:
			return err
		case slices.Contains(entries, keyringEntry):
			// The keyring is in a subfolder, so this listing has the files at every depth.
			visit(entries)
			return nil
		case !mode.recursive && slices.Contains(entries, path.Dir(keyringEntry)):
			// This listing shows the keyring's folder, so the storage has folders as a disk does.
			walk := shardWalk{mode: mode, keyringEntry: keyringEntry, listsFolders: true}
			return s.walkShards(ctx, walk, after, visit)
		}
	}

	// What remains is a storage that lists only the files directly in a folder.
	for _, mode := range []listMode{{}, {suffix: "/"}} {
		if s.checkListed(ctx, keyringEntry, mode) == nil {
			return s.walkShards(ctx, shardWalk{mode: mode, keyringEntry: keyringEntry}, after, visit)
		}
	}
	return errors.Join(errNotListed, recursiveErr)
}

// shardWalk says how to list a storage one folder at a time.
type shardWalk struct {
	mode listMode

	// keyringEntry is the keyring's path, which a working listing must show.
	keyringEntry string

	// listsFolders is true if List returns a folder's subfolders as well as its files.
	listsFolders bool
}

// walkShards lists the folders that records are spread over (the shards) in order, and passes the
// entries of each to visit, until visit returns false. It begins with the folder that would have
// the key after. After the last folder, it returns an error unless listing still shows the keyring.
//
// It tries each possible folder instead of listing the folder users, because file storage reads
// every subfolder in order to list their parent. Only when many folders in a row are empty, so that
// there are few users, does it ask which folders exist.
func (s *Store) walkShards(ctx context.Context, walk shardWalk, after Key, visit func(entries []string) bool) error {
	var existingFolders []string
	knowsWhichExist := false
	emptyInARow := 0

	for n := range shardCount {
		shard := fmt.Sprintf("%0*x", shardDigits, n)
		if after != "" && shard < after.shard() {
			continue
		}
		folder := path.Join("users", shard)
		if _, exists := slices.BinarySearch(existingFolders, folder); knowsWhichExist && !exists {
			continue
		}

		entries, err := s.listFolder(ctx, folder, walk.mode)
		if err != nil {
			return err
		}
		if !visit(entries) {
			return nil
		}

		if len(entries) > 0 {
			emptyInARow = 0
		} else {
			emptyInARow++
		}
		if emptyInARow == maxEmptyShards && walk.listsFolders && !knowsWhichExist {
			existingFolders, err = s.listFolder(ctx, "users", walk.mode)
			if err != nil {
				return err
			}
			slices.Sort(existingFolders)
			knowsWhichExist = true
		}
	}

	// If a volume was unmounted or an outage began meanwhile, the folders only seemed to be empty.
	return s.checkListed(ctx, walk.keyringEntry, walk.mode)
}

// checkListed tests that listing works in this mode. It returns an error unless a file that is
// known to exist appears in the listing of the file's folder.
func (s *Store) checkListed(ctx context.Context, file string, mode listMode) error {
	entries, err := s.listFolder(ctx, path.Dir(file), mode)
	if err == nil && !slices.Contains(entries, file) {
		return errNotListed
	}
	return err
}

// listFolder returns what storage lists for a folder, as paths relative to the issuer's folder,
// whatever form the plugin gives them. A folder that does not exist has no entries.
func (s *Store) listFolder(ctx context.Context, folder string, mode listMode) ([]string, error) {
	fullPath := path.Join(s.folder, folder)
	var paths []string
	var err error
	// File storage gives the same error for a missing folder and for an entry that is deleted while
	// the folder is listed.
	for range maxListAttempts {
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

	// ss098/certmagic-s3 returns no error when a listing breaks off, but ends with an empty name.
	if len(paths) > 0 && paths[len(paths)-1] == "" {
		return nil, errors.New("the storage's List stopped before the end")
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

// exists calls the storage's Exists with a timeout. fullPath is not relative to the issuer's
// folder.
func (s *Store) exists(ctx context.Context, fullPath string) bool {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	return s.Storage.Exists(ctx, fullPath)
}

// callList calls the storage's List. It stops waiting when ctx ends or after listTimeout, but never
// cancels the call. The DynamoDB plugin exits the process at any error in List, so a reload or an
// interrupted command would otherwise stop Caddy.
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
		done <- result{paths: paths, err: err}
	}()

	select {
	case listed := <-done:
		return listed.paths, listed.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
