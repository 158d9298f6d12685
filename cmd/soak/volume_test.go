package main

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestSnapshotDetectsAFileThatWasCreatedAndDeleted(t *testing.T) {
	volume := &storageVolume{path: t.TempDir()}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	locks := filepath.Join(volume.path, "locks")
	check(os.Mkdir(locks, 0o700))
	check(os.Chtimes(locks, atSecond(0), atSecond(0)))
	before, err := volume.snapshot()
	check(err)

	check(os.WriteFile(filepath.Join(locks, "x"), nil, 0o600))
	check(os.Remove(filepath.Join(locks, "x")))
	after, err := volume.snapshot()
	check(err)
	if got := changedPaths(before, after); !slices.Equal(got, []string{"locks"}) {
		t.Errorf("got %q", got)
	}
}
