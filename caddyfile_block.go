package mcpauth

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// option reads one option of a Caddyfile block. It gets only that option's tokens, and starts on its name.
type option struct {
	parse   func(*caddyfile.Dispenser) error
	repeats bool
}

type options map[string]option

// parseBlock reads the block that follows, if there is one. After each option it
// runs check, unless that is nil, and lays any error at that option's line.
func parseBlock(d *caddyfile.Dispenser, block string, check func() error, known options) error {
	seen := map[string]bool{}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		name, first := d.Val(), d.Token()
		if seen[name] && !known[name].repeats {
			return d.Errf("%s is given twice in %s; keep one line", name, block)
		}
		seen[name] = true
		if err := known.parseOne(d, block); err != nil {
			return err
		}
		if check != nil {
			if err := atFirstLine(caddyfile.NewDispenser([]caddyfile.Token{first}), check()); err != nil {
				return err
			}
		}
	}
	return nil
}

func (known options) parseOne(d *caddyfile.Dispenser, block string) error {
	name := d.Val()
	o, ok := known[name]
	if !ok {
		return d.Errf("unknown option %q in %s; it takes: %s", name, block, strings.Join(slices.Sorted(maps.Keys(known)), ", "))
	}
	tokens := d.NewFromNextSegment()
	tokens.Next()
	if err := o.parse(tokens); err != nil {
		return err
	}
	if tokens.Next() {
		return tokens.Errf("%s takes no block; remove it", name)
	}
	return nil
}

// atFirstLine adds the place where d's tokens begin to err, unless that is nil.
func atFirstLine(d *caddyfile.Dispenser, err error) error {
	if err == nil {
		return nil
	}
	d.Reset()
	d.Next()
	return d.WrapErr(err)
}

const many = math.MaxInt

// arguments returns the rest of the line. Its errors don't repeat a value, which may be a secret.
func arguments(d *caddyfile.Dispenser, least, most int, takes string) ([]string, error) {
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

func once(parse func(*caddyfile.Dispenser) error) option     { return option{parse: parse} }
func repeated(parse func(*caddyfile.Dispenser) error) option { return option{parse, true} }

func flag(field *bool) option {
	return once(func(d *caddyfile.Dispenser) error {
		*field = true
		_, err := arguments(d, 0, 0, "no value")
		return err
	})
}

func word(field *string) option {
	return once(func(d *caddyfile.Dispenser) error {
		args, err := arguments(d, 1, 1, "one value")
		if err == nil {
			*field = args[0]
		}
		return err
	})
}

func words(field *[]string) option {
	return once(func(d *caddyfile.Dispenser) (err error) {
		*field, err = arguments(d, 1, many, "one or more values")
		return err
	})
}

func claims(field *[]Claim) option {
	return repeated(func(d *caddyfile.Dispenser) error {
		args, err := arguments(d, 2, many, "a name and the values to accept")
		if err == nil {
			*field = append(*field, Claim{Name: args[0], Values: args[1:]})
		}
		return err
	})
}

func duration(least caddy.Duration, set func(caddy.Duration)) option {
	return once(func(d *caddyfile.Dispenser) error {
		name, text := d.Val(), ""
		if err := word(&text).parse(d); err != nil {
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

func positiveDuration(field *caddy.Duration) option {
	return duration(1, func(value caddy.Duration) { *field = value })
}

// optionalDuration is for an option whose 0 is not its default.
func optionalDuration(field **caddy.Duration) option {
	return duration(0, func(value caddy.Duration) { *field = &value })
}
