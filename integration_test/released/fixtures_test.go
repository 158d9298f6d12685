package released

import (
	"encoding/json"
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// fixturesRoot has one folder for each release. The README in it describes the fixtures.
const fixturesRoot = "../testdata/released"

// releaseNames lists the releases, oldest first, because a commit's name does not tell its age.
var releaseNames = []string{"1315fb1", "ff226d0"}

const (
	// firstReleaseWithLogin is the release that introduced mcp_login.
	firstReleaseWithLogin = "ff226d0"

	// firstReleaseWithAPIKeys is the release that introduced API keys, and patterns for claims and
	// origins.
	firstReleaseWithAPIKeys = "ff226d0"
)

var releaseToRecord = flag.String("record-release", "", "write the missing fixtures of this folder in testdata/released")

// A folder that is missing from releaseNames would never be checked.
func TestReleasedFoldersAreAllListed(t *testing.T) {
	t.Parallel()
	for _, entry := range testbed.Must(os.ReadDir(fixturesRoot)) {
		if entry.IsDir() && !slices.Contains(releaseNames, entry.Name()) {
			t.Errorf("add %s to releaseNames", entry.Name())
		}
	}
}

// forEachRelease runs test as a subtest for every release, oldest first.
func forEachRelease(t *testing.T, test func(*testing.T, releaseFolder)) {
	t.Helper()
	forEachReleaseSince(t, releaseNames[0], test)
}

// forEachReleaseSince runs test as a subtest for the release that introduced a feature, and for
// every later release.
func forEachReleaseSince(t *testing.T, firstRelease string, test func(*testing.T, releaseFolder)) {
	t.Helper()
	start := slices.Index(releaseNames, firstRelease)
	if start < 0 {
		t.Fatalf("%s is not in releaseNames", firstRelease)
	}

	for _, name := range releaseNames[start:] {
		release := releaseFolder(filepath.Join(fixturesRoot, name))
		t.Run(name, func(t *testing.T) { test(t, release) })
	}
}

// releaseFolder is the path of one release's fixtures. Its methods name a fixture by its path
// within the folder.
type releaseFolder string

// path returns a fixture's path from the package's folder.
func (r releaseFolder) path(name string) string {
	return filepath.Join(string(r), name)
}

// read returns a fixture's text. It fails the test if the fixture is missing or empty, since such a
// fixture would check nothing.
func (r releaseFolder) read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(r.path(name))
	if err != nil || len(text) == 0 {
		t.Fatalf("the fixture %s is missing or empty: %v", r.path(name), err)
	}
	return string(text)
}

// glob returns the names of the fixtures that match pattern. It fails the test if there are none.
func (r releaseFolder) glob(t *testing.T, pattern string) []string {
	t.Helper()
	names := testbed.Must(fs.Glob(os.DirFS(string(r)), pattern))
	if len(names) == 0 {
		t.Fatalf("no fixture matches %s", r.path(pattern))
	}
	return names
}

// shouldRecord reports whether the flag -record-release names this release and the fixture is
// missing. A fixture that exists is never recorded again.
func (r releaseFolder) shouldRecord(name string) bool {
	_, err := os.Stat(r.path(name))
	return filepath.Base(string(r)) == *releaseToRecord && errors.Is(err, fs.ErrNotExist)
}

// record writes a fixture. It refuses to do so in a test that has already failed.
func (r releaseFolder) record(t *testing.T, name, text string) {
	t.Helper()
	if t.Failed() {
		t.Fatalf("%s is not recorded from a test that failed", name)
	}

	file := r.path(name)
	if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

// recordJSON writes value as a fixture, in indented JSON.
func (r releaseFolder) recordJSON(t *testing.T, name string, value any) {
	t.Helper()
	text := testbed.Must(json.MarshalIndent(value, "", "\t"))
	r.record(t, name, string(text)+"\n")
}
