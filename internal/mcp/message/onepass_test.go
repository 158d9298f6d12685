package message

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/iotest"
)

func TestParamsAreCheckedForAMethodThatComesAfterThem(t *testing.T) {
	for _, tc := range [][3]string{
		{`{"name":"a","URI":1}`, "tools/call", "a <nil>"},
		{`{"Name":"a","uri":"b"}`, "resources/read", "b <nil>"},
		{`{"Name":"b","name":"a"}`, "tools/call", " a key differs only by case or a NUL from name"},
		{`{"name":"a","URI":1}`, "resources/read", " a key differs only by case or a NUL from uri"},
		{`{"REF":{}}`, "completion/complete", " a key differs only by case or a NUL from ref"},
		{`{"Notifications":{}}`, ListenMethod, " a key differs only by case or a NUL from notifications"},
		{`{"taskid":"1"}`, "tasks/get", " a key differs only by case or a NUL from taskId"},
		{`[1]`, "tasks/get", " not a JSON object"},
		{`[1]`, "ping", " <nil>"},
	} {
		messages, err := Parse(fmt.Appendf(nil, `{"params":%s,"method":%q}`, tc[0], tc[1]))
		if got := fmt.Sprint(messages[0].Name(), " ", err); got != tc[2] {
			t.Errorf("%s of %s gave %s", tc[0], tc[1], got)
		}
	}
}

func TestNestingIsBoundedAnywhereInABody(t *testing.T) {
	for _, frame := range []string{`{"method":"ping","a":"%s","b":[%s]}`, `[{"method":"ping","a":"%s","params":%s}]`} {
		for depth, want := range map[int]error{MaxDepth: nil, MaxDepth + 1: errTooDeep} {
			text := fmt.Sprintf(frame, strings.Repeat("x", 2*earlyDepthCheckSize), strings.Repeat("[", depth-2)+strings.Repeat("]", depth-2))
			for _, length := range []int64{-1, int64(len(text))} {
				body, err := Read(newPOST(strings.NewReader(text), length), 1<<20)
				if err == nil {
					_, err = Parse(body)
				}
				if !errors.Is(err, want) {
					t.Errorf("%s, %d deep, of length %d: %v", frame, depth, length, err)
				}
			}
		}
	}
}

func TestBufferGrowsInProportionToTheBytesReceived(t *testing.T) {
	const size = 3 << 20
	for _, declared := range []int64{-1, size} {
		r := newPOST(iotest.HalfReader(strings.NewReader(strings.Repeat(" ", size))), declared)
		body, err := ReadWith(r, size, func(data []byte, room int) ([]byte, error) {
			if room > max(initialCapacity, 4*len(data)) || len(data) >= 64<<10 && room > 2*len(data)+1 {
				t.Errorf("%d bytes asked for %d", len(data), room)
			}
			return append(make([]byte, 0, room), data...), nil
		})
		if err != nil || len(body) != size {
			t.Errorf("got %d bytes: %v", len(body), err)
		}
	}
}
