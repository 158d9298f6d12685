package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// storageVolume is the folder of Caddy's file storage. Caddy reaches it through a link, so the errors that it gets are the kernel's.
type storageVolume struct {
	path, link string
	unmount    func()
}

// newStorageVolume makes the storage of the Caddys under home, on a disk of its own if small is set.
func newStorageVolume(home string, small bool) (v *storageVolume, err error) {
	v = &storageVolume{path: filepath.Join(home, "volume"), link: filepath.Join(home, "caddy"), unmount: func() {}}
	if err := os.Mkdir(v.path, 0o700); err != nil {
		return nil, err
	}
	if small {
		if v.path, v.unmount, err = mountTmpfs(v.path); err != nil {
			return nil, fmt.Errorf("no disk that can be filled: %w; allow user namespaces, or pass -no-full-disk", err)
		}
	}
	return v, v.pointLinkAt(v.path)
}

func (v *storageVolume) pointLinkAt(target string) error {
	return errors.Join(os.Symlink(target, v.link+".new"), os.Rename(v.link+".new", v.link))
}

// disconnectUntil makes every read, write, lock and unlock fail until end comes.
func (v *storageVolume) disconnectUntil(end <-chan time.Time) error {
	if err := v.pointLinkAt(os.DevNull); err != nil {
		return err
	}
	<-end
	return v.pointLinkAt(v.path)
}

// keepFullUntil takes all free space, and any that is freed, until end comes.
func (v *storageVolume) keepFullUntil(end <-chan time.Time) (err error) {
	ballast, err := os.Create(filepath.Join(v.path, "ballast"))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, ballast.Close(), os.Remove(ballast.Name())) }()
	for block := make([]byte, 64<<10); ; {
		if _, err := ballast.Write(block); err == nil {
			continue
		} else if !errors.Is(err, syscall.ENOSPC) {
			return err
		}
		select {
		case <-end:
			return nil
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// snapshot describes each file and folder. A folder's time of change gives away even a file that came and went.
func (v *storageVolume) snapshot() (map[string]string, error) {
	found, root := map[string]string{}, os.DirFS(v.path)
	return found, fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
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
		found[path] = fmt.Sprintf("%d %x", info.ModTime().UnixNano(), sha256.Sum256(content))
		return err
	})
}
