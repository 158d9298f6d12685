package rawjson

import (
	"encoding/json"
	"errors"
	"fmt"
	"testing"
)

func TestCouldBeReadAsIgnoresCaseAndNULs(t *testing.T) {
	for _, tc := range []struct {
		name string
		key  string
		want bool
	}{
		{"name", "name", true},
		{"NaMe", "name", true},
		{"param\u017f", "params", true},
		{"tas\u212aId", "taskId", true},
		{"ur\u0131", "uri", true},
		{"ur\u0130", "uri", true},
		{"name\x00", "name", true},
		{"name\x00tail", "name", true},
		{"na\x00me", "name", true},
		{"names", "name", false},
		{"nam", "name", false},
		{"", "name", false},
		{"nam\x00x", "name", false},
		{"näme", "name", false},
	} {
		if got := CouldBeReadAs([]byte(tc.name), tc.key); got != tc.want {
			t.Errorf("CouldBeReadAs(%q, %q) = %v", tc.name, tc.key, got)
		}
	}
}

func TestNativeKeepsTypesAndPrintsAsJSON(t *testing.T) {
	for text, want := range map[string]string{
		`"a\n"`:              "string a\n",
		`9007199254740993`:   "int64 9007199254740993",
		`1.5`:                "float64 1.5",
		`true`:               "bool true",
		`[1, "a", null]`:     `rawjson.list [1,"a",null]`,
		`{"b": {}, "a": []}`: `rawjson.object {"a":[],"b":{}}`,
	} {
		value, err := Value(text).Native()
		if got := fmt.Sprintf("%T %v", value, value); err != nil || got != want {
			t.Errorf("%s gave %s, %v", text, got, err)
		}
	}
	for _, text := range []string{`[{"a":1,"A":2}]`, `{"x":{"a\u0000":1}}`} {
		if _, err := Value(text).Native(); !errors.Is(err, ErrAmbiguousNames) {
			t.Errorf("%s gave %v", text, err)
		}
	}
}

func FuzzObjectAgreesWithEncodingJSON(f *testing.F) {
	for _, seed := range []string{
		`{}`,
		` {"a" : [1, {"b":null}], "\u0062":"\ud83d\ude00"} `,
		`{"a":1,"a":2}`, `{"a":1}x`, "{\"\xff\":1}", `{"a":1,}`, `{"a"`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var want map[string]json.RawMessage
		valid := json.Unmarshal(data, &want) == nil && want != nil
		before := string(data)
		if err := Object(data, Lenient, func(Member) error { return nil }); (err == nil) != valid {
			t.Fatalf("a lenient walk gave %v, but encoding/json finds it valid: %v", err, valid)
		}

		got := map[string]string{}
		err := Object(data, Strict, func(member Member) error {
			got[string(member.Name)] = before[member.Start : member.Start+len(member.Value)]
			_, _ = member.Value.Native() // it must not panic
			return nil
		})
		if string(data) != before {
			t.Fatal("the walk changed its input")
		}
		if err != nil {
			return
		}

		if !valid || len(got) != len(want) {
			t.Fatalf("got %q, want %q", got, want)
		}
		for name, value := range want {
			if got[name] != string(value) {
				t.Fatalf("%q is %s, want %s", name, got[name], value)
			}
		}
	})
}
