// Package rawjson reads JSON in place, and gives its caller each member's name unescaped, but
// otherwise as it was sent. Decoding into a struct with encoding/json can't do that, since it
// matches names in any case and lets the last of two equal names win. A check could then see a
// different value than the upstream does.
//
// There are two ways to read. [Object] and [Array] visit one level of a value with the jsontext
// decoder, and serve the packages that read tokens, metadata and config. [Read] goes through all
// levels in one pass with this package's own tokenizer, and serves the packages message and
// listfilter, which read large MCP bodies. docs/performance.md has the measured gain, and a fuzz
// target checks that both ways accept the same JSON.
package rawjson
