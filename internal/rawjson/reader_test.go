package rawjson

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"
)

// libraryDepth is the nesting that the library allows.
const libraryDepth = 10_000

func readNothing(*Reader) error { return nil }

// outline writes down every name and scalar with its offset, as a Reader's caller sees them.
func outline(r *Reader, out io.Writer) error {
	switch r.Kind() {
	case '{':
		return r.Object(func(name []byte) error {
			_, _ = fmt.Fprintf(out, "%q:", name)
			return outline(r, out)
		})
	case '[':
		return r.Array(func() error { return outline(r, out) })
	}
	at := r.Offset()
	value, err := r.Value()
	_, _ = fmt.Fprintf(out, "%d=%s,", at, []byte(value))
	return err
}

// libraryOutline is outline by the library's tokenizer, for valid JSON.
func libraryOutline(t *testing.T, data []byte) string {
	var out strings.Builder
	for d := jsontext.NewDecoder(bytes.NewBuffer(data), lenientOptions...); d.PeekKind() != 0; {
		within, count := d.StackIndex(d.StackDepth())
		if strings.ContainsRune("{}[]", rune(d.PeekKind())) {
			_, _ = d.ReadToken() // the JSON is valid
		} else if value, err := d.ReadValue(); err != nil {
			t.Fatal(err)
		} else if within == '{' && count%2 == 0 {
			fmt.Fprintf(&out, "%q:", unquote(value))
		} else {
			fmt.Fprintf(&out, "%d=%s,", int(d.InputOffset())-len(value), []byte(value))
		}
	}
	return out.String()
}

func checkAgainstLibrary(t *testing.T, data []byte) (strictlyValid bool) {
	for mode, valid := range map[Mode]bool{Strict: jsontext.Value(data).IsValid(), Lenient: jsontext.Value(data).IsValid(lenientOptions...)} {
		var got strings.Builder
		skipped := Read(data, mode, libraryDepth, readNothing)
		visited := Read(data, mode, libraryDepth, func(r *Reader) error { return outline(r, &got) })
		if (skipped == nil) != valid || (visited == nil) != valid {
			t.Fatalf("%.300q, lenient %v: got %v and %v, but the library finds it valid: %v", data, mode, skipped, visited, valid)
		}
		if valid && got.String() != libraryOutline(t, data) {
			t.Fatalf("%q:\n got %s\nwant %s", data, &got, libraryOutline(t, data))
		}
		strictlyValid = strictlyValid || valid && mode == Strict
	}
	return strictlyValid
}

func joinNumbered(format string, n int) string {
	items := make([]string, n)
	for i := range items {
		items[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(items, ",")
}

var samples = []string{
	` {"a" : [1, -0.5e+10, 0E-1, true, false, null, {}, [ ]], "\u0062":{"a":"\ud83d\ude00 é\/"},"":0} `,
	`{"a":1,"b":{"c":1},"\u0063":2}`, `-10.01`, `["\uD800\uDC00","\ufffd"]`,
	"{" + joinNumbered(`"%x":0`, maxPairwiseNames+4) + "}",
	`["` + strings.Repeat("x", longStringLength) + strings.Repeat(`\n\\\"a\u00e9 some text`, 3) + `",12345678]`,
}

func FuzzReaderAgreesWithTheLibrary(f *testing.F) {
	for _, seed := range samples {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) { checkAgainstLibrary(t, data) })
}

func TestReaderAgreesWithTheLibraryOnEachChangeOfOneByte(t *testing.T) {
	for _, sample := range samples {
		if !checkAgainstLibrary(t, []byte(sample)) {
			t.Fatalf("%s is no valid sample", sample)
		}
		for i := range len(sample) {
			checkAgainstLibrary(t, []byte(sample[:i]))
			checkAgainstLibrary(t, []byte(sample[:i]+sample[i+1:]))
			changed := []byte(sample)
			for c := range 256 {
				changed[i] = byte(c)
				checkAgainstLibrary(t, changed)
			}
		}
	}
}

func TestReaderAgreesWithTheLibraryOnLongStrings(t *testing.T) {
	random := rand.New(rand.NewPCG(15, 15))
	good := []string{`\\`, `\"`, `\n`, `\t`, `\/`, `\u0041`, `\ud83d\ude00`, "é", "u", "n", " ", "!#[]", "\x7f", "eight by"}
	bad := []string{`\`, `"`, "\n", "\x1f", "\x00", `\x`, `\u12`, `\ud83d`, `\ude00`, "\xff", "\xc3"}
	verdicts := map[bool]int{}
	for range 10_000 {
		text := []byte(`"`)
		for range random.IntN(160) {
			from := good
			if random.IntN(100) == 0 {
				from = bad
			}
			text = append(text, from[random.IntN(len(from))]...)
		}
		verdicts[checkAgainstLibrary(t, append(text, "\"        "[:1+random.IntN(9)]...))]++
	}
	if min(verdicts[true], verdicts[false]) < 2000 {
		t.Errorf("the cases are one-sided: %v", verdicts)
	}
}

func TestReaderSaysWhatIsWrongAndWhere(t *testing.T) {
	many := "{" + joinNumbered(`"%06d":0`, maxPooledNames+1)
	for data, want := range map[string]string{
		`[[[1]],[[2]]]`: "<nil>", `[[[[1]]]]`: "too deep a nesting at byte 3", `[{"a":[{}]}]`: "too deep a nesting at byte 7",
		`{"a":1,"\u0061":2}`: "a duplicate key at byte 7", "[\"é\xff\"]": "invalid JSON or UTF-8 at byte 4",
		`[1,]`: "invalid JSON or UTF-8 at byte 3", `1 1`: "data after the JSON value",
		many + "}": "<nil>", many + `,"000007":0}`: fmt.Sprint("a duplicate key at byte ", len(many)+1),
	} {
		if got := fmt.Sprint(Read([]byte(data), Strict, 3, readNothing)); got != want {
			t.Errorf("%.40s gave %s, want %s", data, got, want)
		}
	}
	for _, depth := range []int{libraryDepth, libraryDepth + 1} {
		checkAgainstLibrary(t, []byte(strings.Repeat("[", depth)+strings.Repeat("]", depth)))
	}
}

func TestARepeatedNameIsRefusedBeforeItFillsMemory(t *testing.T) {
	members := 0
	err := Read([]byte("{"+strings.Repeat(`"":0,`, 4*maxPooledNames)+`"":0}`), Strict, 1, func(r *Reader) error {
		return r.Object(func([]byte) error {
			members++
			return nil
		})
	})
	if !errors.Is(err, ErrDuplicate) || members > maxPooledNames {
		t.Errorf("got %v after %d members", err, members)
	}
}

func TestReadReturnsAnErrorThatTheCallbackIgnored(t *testing.T) {
	err := Read([]byte(`[{"a":1,"a":2},3]`), Strict, 3, func(r *Reader) error {
		_ = r.Array(func() error {
			_, _ = r.Value()
			return nil
		})
		return nil
	})
	if !errors.Is(err, ErrDuplicate) {
		t.Errorf("got %v", err)
	}
}

// BenchmarkOnePass is the case for a tokenizer of our own: one strict pass over 100 KB, by it and by the library.
func BenchmarkOnePass(b *testing.B) {
	files, _ := filepath.Glob("../*/*/*.go") // the pattern is well formed
	var source []byte
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			b.Fatal(err)
		}
		source = append(source, text...)
	}
	quoted, _ := jsontext.AppendQuote(nil, source[:92_000]) // a character that is cut becomes U+FFFD
	for _, work := range [][2]string{
		{"source", string(quoted)},
		{"base64", `"` + strings.Repeat("QUJD", 25_000) + `"`},
		{"escapes", `"` + strings.Repeat(`\u4f60\u597d\n`, 7_000) + `"`},
		{"records", "[" + joinNumbered(`{"id":%d,"done":false,"name":"a \"row\"","tags":["a","b"]}`, 1650) + "]"},
		{"keys", "{" + joinNumbered(`"key_%06d":"value"`, 4760) + "}"},
	} {
		data := []byte(work[1])
		b.Run(work[0]+"/own", func(b *testing.B) {
			for b.SetBytes(int64(len(data))); b.Loop(); {
				if err := Read(data, Strict, libraryDepth, readNothing); err != nil {
					b.Fatal(err)
				}
			}
		})
		b.Run(work[0]+"/library", func(b *testing.B) {
			for b.SetBytes(int64(len(data))); b.Loop(); {
				if !jsontext.Value(data).IsValid() {
					b.Fatal("invalid")
				}
			}
		})
	}
}
