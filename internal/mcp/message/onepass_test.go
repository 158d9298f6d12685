package message

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/iotest"
)

func TestParamsAreCheckedForAMethodThatComesAfterThem(t *testing.T) {
	const (
		noError   = "<nil>"
		ambiguous = "a key differs only by case or a NUL from "
	)
	for _, tc := range []struct{ params, method, wantName, wantErr string }{
		{`{"name":"a","URI":1}`, "tools/call", "a", noError},
		{`{"Name":"a","uri":"b"}`, "resources/read", "b", noError},
		{`{"Name":"b","name":"a"}`, "tools/call", "", ambiguous + "name"},
		{`{"name":"a","URI":1}`, "resources/read", "", ambiguous + "uri"},
		{`{"REF":{}}`, "completion/complete", "", ambiguous + "ref"},
		{`{"Notifications":{}}`, ListenMethod, "", ambiguous + "notifications"},
		{`{"taskid":"1"}`, "tasks/get", "", ambiguous + "taskId"},
		{`[1]`, "tasks/get", "", "not a JSON object"},
		{`[1]`, "ping", "", noError},
	} {
		messages, err := Parse(fmt.Appendf(nil, `{"params":%s,"method":%q}`, tc.params, tc.method))
		if name := messages[0].Name(); name != tc.wantName || fmt.Sprint(err) != tc.wantErr {
			t.Errorf("%s of %s gave %q and %v", tc.params, tc.method, name, err)
		}
	}
}

func TestNestingIsBoundedAnywhereInABody(t *testing.T) {
	// The padding puts the nesting beyond the bytes that Read checks when the length is declared.
	padding := strings.Repeat("x", 2*earlyDepthCheckSize)
	// Each format has two levels of its own around the nested arrays.
	formats := []string{`{"method":"ping","a":"%s","b":[%s]}`, `[{"method":"ping","a":"%s","params":%s}]`}

	for _, format := range formats {
		for depth, wantErr := range map[int]error{MaxDepth: nil, MaxDepth + 1: errTooDeep} {
			text := fmt.Sprintf(format, padding, strings.Repeat("[", depth-2)+strings.Repeat("]", depth-2))
			for _, length := range []int64{-1, int64(len(text))} {
				body, err := Read(newPOST(strings.NewReader(text), length), 1<<20)
				if err == nil {
					_, err = Parse(body)
				}
				if !errors.Is(err, wantErr) {
					t.Errorf("%s, %d deep, of length %d: %v", format, depth, length, err)
				}
			}
		}
	}
}

func TestBufferGrowsInProportionToTheBytesReceived(t *testing.T) {
	const size = 3 << 20
	grow := func(data []byte, capacity int) ([]byte, error) {
		moreThanQuadruples := capacity > max(initialCapacity, 4*len(data))
		moreThanDoubles := capacity > 2*len(data)+1
		if moreThanQuadruples || (len(data) >= 64<<10 && moreThanDoubles) {
			t.Errorf("after %d bytes, the buffer grew to %d", len(data), capacity)
		}
		return append(make([]byte, 0, capacity), data...), nil
	}

	for _, declaredLength := range []int64{-1, size} {
		r := newPOST(iotest.HalfReader(strings.NewReader(strings.Repeat(" ", size))), declaredLength)
		body, err := ReadWith(r, size, grow)
		if err != nil || len(body) != size {
			t.Errorf("got %d bytes: %v", len(body), err)
		}
	}
}
