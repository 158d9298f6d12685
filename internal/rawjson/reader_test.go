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

// libraryDepth is the deepest nesting that the library, jsontext, allows.
const libraryDepth = 10_000

// readNothing is a callback for Read that leaves the whole value for Read to validate.
func readNothing(*Reader) error { return nil }

// outline writes out every name, and every scalar with its offset, as a Reader's caller sees them.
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
	offset := r.Offset()
	value, err := r.Value()
	_, _ = fmt.Fprintf(out, "%d=%s,", offset, []byte(value))
	return err
}

// libraryOutline returns what outline must write for valid JSON, according to jsontext's tokenizer.
func libraryOutline(t *testing.T, data []byte) string {
	var out strings.Builder
	decoder := jsontext.NewDecoder(bytes.NewBuffer(data), lenientOptions...)
	for decoder.PeekKind() != 0 {
		if strings.ContainsRune("{}[]", rune(decoder.PeekKind())) {
			_, _ = decoder.ReadToken() // The JSON is valid, so this can't fail.
			continue
		}

		container, tokensRead := decoder.StackIndex(decoder.StackDepth())
		isName := container == '{' && tokensRead%2 == 0
		value, err := decoder.ReadValue()
		if err != nil {
			t.Fatal(err)
		}
		if isName {
			fmt.Fprintf(&out, "%q:", unquote(value))
		} else {
			fmt.Fprintf(&out, "%d=%s,", int(decoder.InputOffset())-len(value), []byte(value))
		}
	}
	return out.String()
}

// checkAgainstLibrary fails the test unless a Reader and jsontext agree, in both modes, on whether
// data is valid and on its outline. It returns whether data is valid in Strict mode.
func checkAgainstLibrary(t *testing.T, data []byte) (isStrictlyValid bool) {
	isValidIn := map[Mode]bool{
		Strict:  jsontext.Value(data).IsValid(),
		Lenient: jsontext.Value(data).IsValid(lenientOptions...),
	}
	for mode, isValid := range isValidIn {
		var got strings.Builder
		skipErr := Read(data, mode, libraryDepth, readNothing)
		visitErr := Read(data, mode, libraryDepth, func(r *Reader) error { return outline(r, &got) })
		if (skipErr == nil) != isValid || (visitErr == nil) != isValid {
			t.Fatalf("%.300q, lenient %v: got %v and %v, but the library finds it valid: %v", data, mode, skipErr, visitErr, isValid)
		}
		if isValid && got.String() != libraryOutline(t, data) {
			t.Fatalf("%q:\n got %s\nwant %s", data, &got, libraryOutline(t, data))
		}
	}
	return isValidIn[Strict]
}

// joinNumbered formats each number from 0 to n-1, and joins the results with commas.
func joinNumbered(format string, n int) string {
	items := make([]string, n)
	for i := range items {
		items[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(items, ",")
}

// samples are valid JSON texts with each kind of token, an object large enough to be hashed, and a
// string long enough for skipEscapedText.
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
			t.Fatalf("%s is not a valid sample", sample)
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
	validPieces := []string{`\\`, `\"`, `\n`, `\t`, `\/`, `\u0041`, `\ud83d\ude00`, "é", "u", "n", " ", "!#[]", "\x7f", "eight by"}
	invalidPieces := []string{`\`, `"`, "\n", "\x1f", "\x00", `\x`, `\u12`, `\ud83d`, `\ude00`, "\xff", "\xc3"}
	countByValidity := map[bool]int{}
	for range 10_000 {
		text := []byte(`"`)
		for range random.IntN(160) {
			pieces := validPieces
			if random.IntN(100) == 0 {
				pieces = invalidPieces
			}
			text = append(text, pieces[random.IntN(len(pieces))]...)
		}
		// Trailing spaces vary how close the string's end is to the end of the input.
		text = append(text, '"')
		text = append(text, strings.Repeat(" ", random.IntN(9))...)
		isValid := checkAgainstLibrary(t, text)
		countByValidity[isValid]++
	}
	if min(countByValidity[true], countByValidity[false]) < 2000 {
		t.Errorf("the cases are one-sided: %v", countByValidity)
	}
}

func TestReaderSaysWhatIsWrongAndWhere(t *testing.T) {
	manyNames := "{" + joinNumbered(`"%06d":0`, maxPooledNames+1)
	for data, want := range map[string]string{
		`[[[1]],[[2]]]`:            "<nil>",
		`[[[[1]]]]`:                "JSON nested too deeply at byte 3",
		`[{"a":[{}]}]`:             "JSON nested too deeply at byte 7",
		`{"a":1,"\u0061":2}`:       "a duplicate key at byte 7",
		"[\"é\xff\"]":              "invalid JSON or UTF-8 at byte 4",
		`[1,]`:                     "invalid JSON or UTF-8 at byte 3",
		`1 1`:                      "data after the JSON value",
		manyNames + "}":            "<nil>",
		manyNames + `,"000007":0}`: fmt.Sprint("a duplicate key at byte ", len(manyNames)+1),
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

// BenchmarkOnePass compares the Reader with jsontext on one strict pass over 100 KB. The difference is
// the reason why this package has a tokenizer of its own.
func BenchmarkOnePass(b *testing.B) {
	files, _ := filepath.Glob("../*/*/*.go") // The pattern is well formed.
	var source []byte
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			b.Fatal(err)
		}
		source = append(source, text...)
	}
	quoted, _ := jsontext.AppendQuote(nil, source[:92_000]) // A character that is cut in two becomes U+FFFD.

	for _, input := range []struct{ name, json string }{
		{"source", string(quoted)},
		{"base64", `"` + strings.Repeat("QUJD", 25_000) + `"`},
		{"escapes", `"` + strings.Repeat(`\u4f60\u597d\n`, 7_000) + `"`},
		{"records", "[" + joinNumbered(`{"id":%d,"done":false,"name":"a \"row\"","tags":["a","b"]}`, 1650) + "]"},
		{"keys", "{" + joinNumbered(`"key_%06d":"value"`, 4760) + "}"},
	} {
		data := []byte(input.json)
		b.Run(input.name+"/own", func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				if err := Read(data, Strict, libraryDepth, readNothing); err != nil {
					b.Fatal(err)
				}
			}
		})
		b.Run(input.name+"/library", func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				if !jsontext.Value(data).IsValid() {
					b.Fatal("invalid")
				}
			}
		})
	}
}
