package released

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// The TestReleased tests hold this build to what each release did. testdata/released/README.md describes the fixtures.

var releaseToRecord = flag.String("record-release", "", "write the missing fixtures of this folder in testdata/released")

// releaseFolder is the path of one release's fixtures.
type releaseFolder string

const fixturesRoot = "../testdata/released"

// releaseNames lists the releases, oldest first, because a commit's name does not tell its age.
var releaseNames = []string{"1315fb1", "ff226d0"}

// A folder that is missing from releasedNames would never be checked.
func TestReleasedFoldersAreAllListed(t *testing.T) {
	t.Parallel()
	for _, entry := range testbed.Must(os.ReadDir(fixturesRoot)) {
		if entry.IsDir() && !slices.Contains(releaseNames, entry.Name()) {
			t.Errorf("add %s to releasedNames", entry.Name())
		}
	}
}

func forEachRelease(t *testing.T, test func(*testing.T, releaseFolder)) {
	t.Helper()
	forEachReleaseSince(t, releaseNames[0], test)
}

// forEachReleaseSince runs a test for the release that introduced a feature, and for every later release.
func forEachReleaseSince(t *testing.T, first string, test func(*testing.T, releaseFolder)) {
	t.Helper()
	start := slices.Index(releaseNames, first)
	if start < 0 {
		t.Fatalf("%s is not in releasedNames", first)
	}
	for _, name := range releaseNames[start:] {
		t.Run(name, func(t *testing.T) { test(t, releaseFolder(filepath.Join(fixturesRoot, name))) })
	}
}

func (r releaseFolder) path(name string) string { return filepath.Join(string(r), name) }

func (r releaseFolder) read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(r.path(name))
	if err != nil || len(text) == 0 {
		t.Fatalf("the fixture %s is missing or empty: %v", r.path(name), err)
	}
	return string(text)
}

// glob returns the names that match a pattern, of which there must be one.
func (r releaseFolder) glob(t *testing.T, pattern string) []string {
	t.Helper()
	names := testbed.Must(fs.Glob(os.DirFS(string(r)), pattern))
	if len(names) == 0 {
		t.Fatalf("no fixture matches %s", r.path(pattern))
	}
	return names
}

// shouldRecord says whether a fixture is to be recorded. One that exists never is.
func (r releaseFolder) shouldRecord(name string) bool {
	_, err := os.Stat(r.path(name))
	return filepath.Base(string(r)) == *releaseToRecord && errors.Is(err, fs.ErrNotExist)
}

func (r releaseFolder) record(t *testing.T, name, text string) {
	t.Helper()
	if t.Failed() {
		t.Fatalf("%s is not recorded from a test that failed", name)
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(r.path(name)), 0o755), os.WriteFile(r.path(name), []byte(text), 0o644)); err != nil {
		t.Fatal(err)
	}
}

// observations are what a test saw this build do, one to a line, so that an addition changes no line.
type observations []string

func (f *observations) add(format string, args ...any) {
	*f = append(*f, fmt.Sprintf(format, args...))
}

// addJSONShape adds the type of each member of a JSON text, and the values of those that are named.
func (f *observations) addJSONShape(t *testing.T, what, text string, withValues ...string) {
	t.Helper()
	var walk func(path, name string, value any)
	walk = func(path, name string, value any) {
		switch value := value.(type) {
		case map[string]any:
			for name, member := range value {
				walk(path+"."+name, name, member)
			}
		case []any:
			for _, item := range value {
				walk(path+"[]", name, item)
			}
		default:
			if slices.Contains(withValues, name) {
				f.add("%s: %s = %s", what, path, testbed.ToJSON(value))
			} else {
				f.add("%s: %s is %T", what, path, value)
			}
		}
	}
	walk("", "", decodeJSON(t, text))
}

// check fails for each line in a release's file that is not among the facts.
func (f observations) check(t *testing.T, name string) {
	t.Helper()
	f.checkSince(t, releaseNames[0], name)
}

// checkSince is check for a file that the releases before first do not have.
func (f observations) checkSince(t *testing.T, first, name string) {
	t.Helper()
	facts := slices.Compact(slices.Sorted(slices.Values(f)))
	forEachReleaseSince(t, first, func(t *testing.T, r releaseFolder) {
		if r.shouldRecord(name) {
			r.record(t, name, strings.Join(facts, "\n")+"\n")
		}
		recorded := nonEmptyLines(r.read(t, name))
		if lost := linesNotIn(recorded, facts); len(lost) > 0 {
			t.Errorf("no longer true of %s:\n%s\n\nnew since then:\n%s",
				r.path(name), strings.Join(lost, "\n"), strings.Join(linesNotIn(facts, recorded), "\n"))
		}
	})
}

func linesNotIn(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}

func nonEmptyLines(text string) []string {
	return strings.FieldsFunc(text, func(c rune) bool { return c == '\n' || c == '\r' })
}

func decodeJSON(t *testing.T, text string) (value any) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v:\n%s", err, text)
	}
	return value
}
