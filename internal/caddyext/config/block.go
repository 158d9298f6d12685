// Package config has what any module of this plugin needs to read its config: a parser
// for Caddyfile blocks, placeholders that are resolved at load, and checks of common values.
package config

import (
	"errors"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// errAPIKeyInConfig stands in for an error that would repeat its line, and so put a key in a log.
var errAPIKeyInConfig = errors.New("this line holds an API key, which belongs only with its holder; the config takes its hash, in api_key")

// Option reads one option of a Caddyfile block. It gets only that option's tokens, and starts on its name.
type Option struct {
	Parse      func(*caddyfile.Dispenser) error
	repeatable bool
}

// Options are those of one block, by name.
type Options map[string]Option

// ParseBlock reads the block that follows, if there is one. After each option it
// runs check, unless that is nil, and lays any error at that option's line.
func ParseBlock(d *caddyfile.Dispenser, block string, check func() error, known Options) error {
	seen := map[string]bool{}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		name, first := d.Val(), d.Token()
		if seen[name] && !known[name].repeatable {
			return d.Errf("%s is given twice in %s; keep one line", name, block)
		}
		seen[name] = true
		if err := known.ParseOne(d, block); err != nil {
			return err
		}
		if check != nil {
			if err := WrapWithLine(caddyfile.NewDispenser([]caddyfile.Token{first}), check()); err != nil {
				return err
			}
		}
	}
	return nil
}

// ParseOne reads the option whose name is d's token.
func (known Options) ParseOne(d *caddyfile.Dispenser, block string) error {
	name := d.Val()
	o, ok := known[name]
	if !ok && token.ContainsAPIKey(name) {
		return d.WrapErr(errAPIKeyInConfig)
	}
	if !ok {
		return d.Errf("unknown option %q in %s; it takes: %s", name, block, strings.Join(slices.Sorted(maps.Keys(known)), ", "))
	}
	segment := d.NextSegment()
	if err := known.checkSwallowedOption(segment); err != nil {
		return d.WrapErr(err)
	}
	tokens := caddyfile.NewDispenser(segment)
	tokens.Next()
	if err := o.Parse(tokens); err != nil {
		return err
	}
	if tokens.Next() {
		return tokens.Errf("%s takes no block; remove it", name)
	}
	return nil
}

// WrapWithLine adds the place where d's tokens begin to err, unless that is nil.
func WrapWithLine(d *caddyfile.Dispenser, err error) error {
	if err == nil {
		return nil
	}
	d.Reset()
	d.Next()
	return d.WrapErr(err)
}

// Unlimited is for Arguments, where there is no most.
const Unlimited = math.MaxInt

// Arguments returns the rest of the line. Its errors don't repeat a value, which may be a secret.
func Arguments(d *caddyfile.Dispenser, least, most int, takes string) ([]string, error) {
	name := d.Val()
	args := d.RemainingArgs()
	if len(args) < least || len(args) > most {
		return nil, d.Errf("%s takes %s, but has %d values", name, takes, len(args))
	}
	if slices.Contains(args, "") {
		return nil, d.Errf("%s has an empty value; if it comes from the environment, set it there", name)
	}
	return args, nil
}

// Once makes an option that may stand once in its block.
func Once(parse func(*caddyfile.Dispenser) error) Option { return Option{Parse: parse} }

// Repeated makes an option that may repeat.
func Repeated(parse func(*caddyfile.Dispenser) error) Option { return Option{parse, true} }

// Flag is an option with no value.
func Flag(field *bool) Option {
	return Once(func(d *caddyfile.Dispenser) error {
		*field = true
		_, err := Arguments(d, 0, 0, "no value")
		return err
	})
}

// String is an option with one value.
func String(field *string) Option {
	return Once(func(d *caddyfile.Dispenser) error {
		args, err := Arguments(d, 1, 1, "one value")
		if err == nil {
			*field = args[0]
		}
		return err
	})
}

// Strings is an option with one or more values.
func Strings(field *[]string) Option {
	return Once(func(d *caddyfile.Dispenser) (err error) {
		*field, err = Arguments(d, 1, Unlimited, "one or more values")
		return err
	})
}

func durationOption(least caddy.Duration, set func(caddy.Duration)) Option {
	return Once(func(d *caddyfile.Dispenser) error {
		name, text := d.Val(), ""
		if err := String(&text).Parse(d); err != nil {
			return err
		}
		value, err := caddy.ParseDuration(text)
		if err != nil || caddy.Duration(value) < least {
			return d.Errf("%s is %q; it must be a positive duration, such as 30s or 10m", name, text)
		}
		set(caddy.Duration(value))
		return nil
	})
}

// PositiveDuration is an option with a duration above 0.
func PositiveDuration(field *caddy.Duration) Option {
	return durationOption(1, func(value caddy.Duration) { *field = value })
}

// OptionalDuration is for an option whose 0 is not its default.
func OptionalDuration(field **caddy.Duration) Option {
	return durationOption(0, func(value caddy.Duration) { *field = &value })
}
