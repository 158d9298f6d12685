package released

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// observations are what a test saw this build do. Each is one line, so that a new feature adds
// lines and changes none. The lines are compared with the fixtures, so their wording, labels
// included, must not change.
type observations []string

// add adds one line, formatted as by fmt.Sprintf.
func (o *observations) add(format string, args ...any) {
	*o = append(*o, fmt.Sprintf(format, args...))
}

// addJSONShape adds a line that begins with label for each scalar in a JSON text. The line has the
// scalar's value if keysWithValues lists its key, and otherwise only its type.
func (o *observations) addJSONShape(t *testing.T, label, text string, keysWithValues ...string) {
	t.Helper()
	var walk func(path, key string, value any)
	walk = func(path, key string, value any) {
		switch value := value.(type) {
		case map[string]any:
			for memberKey, member := range value {
				walk(path+"."+memberKey, memberKey, member)
			}
		case []any:
			for _, item := range value {
				walk(path+"[]", key, item)
			}
		default:
			if slices.Contains(keysWithValues, key) {
				o.add("%s: %s = %s", label, path, testbed.ToJSON(value))
			} else {
				o.add("%s: %s is %T", label, path, value)
			}
		}
	}
	walk("", "", decodeJSON(t, text))
}

// challengeParamPattern matches the parameters of a WWW-Authenticate challenge that clients act on.
var challengeParamPattern = regexp.MustCompile(`\b(?:error|scope|resource_metadata)="[^"]*"`)

// addHeaders adds a response's CORS headers, its Allow header and its challenges. It leaves out a
// challenge's error_description, which is worded for people and may change.
func (o *observations) addHeaders(label string, header http.Header) {
	isSeparator := func(c rune) bool { return c == ',' || c == ' ' }
	for _, name := range []string{"Access-Control-Allow-Origin", "Access-Control-Expose-Headers", "Allow"} {
		list := strings.Join(header.Values(name), ",")
		for _, item := range strings.FieldsFunc(list, isSeparator) {
			o.add("%s: %s has %s", label, name, item)
		}
	}

	for _, challenge := range header.Values("WWW-Authenticate") {
		scheme, _, _ := strings.Cut(challenge, " ")
		o.add("%s: challenge %s", label, scheme)
		for _, parameter := range challengeParamPattern.FindAllString(challenge, -1) {
			o.add("%s: challenge %s has %s", label, scheme, parameter)
		}
	}
}

// addMetrics adds the type and the labels of each metric whose name has the prefix. metrics is a
// page in Prometheus's text format.
func (o *observations) addMetrics(prefix, metrics string) {
	typeLine := regexp.MustCompile(`(?m)^# TYPE (` + prefix + `\w+) (\w+)$`)
	for _, match := range typeLine.FindAllStringSubmatch(metrics, -1) {
		name, metricType := match[1], match[2]
		o.add("%s is a %s", name, metricType)
	}

	seriesLine := regexp.MustCompile(`(?m)^(` + prefix + `\w+)\{(.*)\} `)
	for _, match := range seriesLine.FindAllStringSubmatch(metrics, -1) {
		name, labels := match[1], match[2]
		for label := range strings.SplitSeq(labels, ",") {
			o.add("%s has %s", name, label)
		}
	}
}

// check fails the test if any release's fixture has a line that was not observed. Lines that were
// observed but are not in a fixture are additions, and pass.
func (o observations) check(t *testing.T, fixture string) {
	t.Helper()
	o.checkSince(t, releaseNames[0], fixture)
}

// checkSince is like check, for a fixture that the releases before firstRelease do not have. Under
// -record-release, it first writes that release's fixture if the fixture is missing.
func (o observations) checkSince(t *testing.T, firstRelease, fixture string) {
	t.Helper()
	observed := slices.Compact(slices.Sorted(slices.Values(o)))
	forEachReleaseSince(t, firstRelease, func(t *testing.T, release releaseFolder) {
		if release.shouldRecord(fixture) {
			release.record(t, fixture, strings.Join(observed, "\n")+"\n")
		}

		recorded := nonEmptyLines(release.read(t, fixture))
		if lost := linesNotIn(recorded, observed); len(lost) > 0 {
			added := linesNotIn(observed, recorded)
			t.Errorf("no longer true of %s:\n%s\n\nnew since then:\n%s",
				release.path(fixture), strings.Join(lost, "\n"), strings.Join(added, "\n"))
		}
	})
}

// linesNotIn returns those of lines that others does not have.
func linesNotIn(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}

// nonEmptyLines splits text at line breaks, LF or CRLF, and drops the empty lines.
func nonEmptyLines(text string) []string {
	return strings.FieldsFunc(text, func(c rune) bool { return c == '\n' || c == '\r' })
}

// decodeJSON returns the value of a JSON text. It fails the test if the text is not JSON.
func decodeJSON(t *testing.T, text string) any {
	t.Helper()
	var value any
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v:\n%s", err, text)
	}
	return value
}
