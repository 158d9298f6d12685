package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// storageVolume is the directory of Caddy's file storage, into which the soak can inject faults.
// Caddy reaches the directory through a symbolic link that the soak controls, so the errors that
// Caddy gets are real errors from the kernel.
type storageVolume struct {
	// path is the directory that holds the files.
	path string
	// link is the symbolic link, at the place where Caddy expects its storage.
	link    string
	unmount func()
}

// newStorageVolume creates the storage for the Caddy processes whose home directory is home. If
// onTmpfs is true, the storage is a small tmpfs that keepFullUntil can fill. The caller must call
// the volume's unmount.
func newStorageVolume(home string, onTmpfs bool) (v *storageVolume, err error) {
	v = &storageVolume{
		path:    filepath.Join(home, "volume"),
		link:    filepath.Join(home, "caddy"),
		unmount: func() {},
	}
	if err := os.Mkdir(v.path, 0o700); err != nil {
		return nil, err
	}
	if onTmpfs {
		if v.path, v.unmount, err = mountTmpfs(v.path); err != nil {
			return nil, fmt.Errorf("could not mount a disk to fill: %w; allow user namespaces, or pass -no-full-disk", err)
		}
	}
	return v, v.pointLinkAt(v.path)
}

// pointLinkAt atomically replaces the volume's symbolic link with one that points at target.
func (v *storageVolume) pointLinkAt(target string) error {
	newLink := v.link + ".new"
	symlinkErr := os.Symlink(target, newLink)
	renameErr := os.Rename(newLink, v.link)
	return errors.Join(symlinkErr, renameErr)
}

// disconnectUntil injects a storage outage, and blocks until end fires. Meanwhile the storage path
// is not a directory, so every read, write, lock and unlock fails.
func (v *storageVolume) disconnectUntil(end <-chan time.Time) error {
	if err := v.pointLinkAt(os.DevNull); err != nil {
		return err
	}
	<-end
	return v.pointLinkAt(v.path)
}

// keepFullUntil injects a full disk, and blocks until end fires. It fills all free space with a
// file, keeps filling any space that Caddy frees, and finally deletes the file.
func (v *storageVolume) keepFullUntil(end <-chan time.Time) (err error) {
	filler, err := os.Create(filepath.Join(v.path, "filler"))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, filler.Close(), os.Remove(filler.Name())) }()

	zeros := make([]byte, 64<<10)
	for {
		_, err := filler.Write(zeros)
		if err == nil {
			continue
		}
		if !errors.Is(err, syscall.ENOSPC) {
			return err
		}

		select {
		case <-end:
			return nil
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// snapshot returns, by path, the modification time and the content's hash of each file and
// directory in the volume. A directory's modification time reveals even a file that was created
// and deleted again between two snapshots.
func (v *storageVolume) snapshot() (map[string]string, error) {
	states := map[string]string{}
	root := os.DirFS(v.path)
	err := fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		var content []byte
		if !entry.IsDir() {
			content, err = fs.ReadFile(root, path)
		}
		states[path] = fmt.Sprintf("%d %x", info.ModTime().UnixNano(), sha256.Sum256(content))
		return err
	})
	return states, err
}

// snapshotAtRest waits until storage stops changing, and returns a snapshot. The wait is for the
// self-test of storage, which mcp_login runs in the background after it starts.
func (v *storageVolume) snapshotAtRest(ctx context.Context) (map[string]string, error) {
	// The self-test tries to take a lock once a second, so it is never idle for this long.
	const idleTime = 2 * time.Second
	const maxSnapshots = 10

	var previous map[string]string
	for range maxSnapshots {
		current, err := v.snapshot()
		// A file may be deleted while the snapshot is being taken.
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if err == nil && maps.Equal(current, previous) {
			return current, nil
		}
		previous = current
		if !sleep(ctx, idleTime) {
			return nil, context.Cause(ctx)
		}
	}
	return nil, errors.New("storage kept changing before the flood")
}

// changedPaths returns the paths that were added, changed or deleted between two snapshots, in
// sorted order.
func changedPaths(before, after map[string]string) []string {
	union := maps.Clone(before)
	maps.Copy(union, after)
	isUnchanged := func(path string) bool { return before[path] == after[path] }
	return slices.DeleteFunc(slices.Sorted(maps.Keys(union)), isUnchanged)
}
