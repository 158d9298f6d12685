package mcpauth

import (
	"fmt"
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
	segment := d.NextSegment()
	if err := known.checkRunOn(segment); err != nil {
		return d.WrapErr(err)
	}
	tokens := caddyfile.NewDispenser(segment)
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

// runOn has the options that take any number of values, and how many come before another option could begin.
var runOn = map[string]int{"claim": 2, "match": 2, "scopes": 1, "scopes_supported": 1, "scope_implies": 2, "scope_claims": 1, "audience": 1}

// checkRunOn refuses a line on which a requirement would be lost among another option's values.
// A value that is only some option's name is none, nor is one in quotes.
func (known options) checkRunOn(segment caddyfile.Segment) error {
	first, swallows := runOn[segment[0].Text]
	line := caddyfile.NewDispenser(segment)
	line.Next()
	values := line.RemainingArgs()
	if !swallows || segment[0].Text == "match" && slices.Contains(values, "expression") {
		return nil
	}
	for i := first; i < len(values); i++ {
		opensBlock := len(segment) > 1+len(values)
		if _, ok := known[values[i]]; ok && !segment[1+i].Quoted() && isRequirement(values[i], values[i+1:], opensBlock) {
			return fmt.Errorf("%[1]s would be taken as a value of %[2]s; give each a line of its own, which in a rule takes a block: "+
				"{\n\t%[2]s %[3]s\n\t%[4]s\n}\nor, if %[1]s is a value, put it in quotes",
				values[i], segment[0].Text, strings.Join(values[:i], " "), strings.Join(values[i:], " "))
		}
	}
	return nil
}

// isRequirement reports whether words are a whole option that refuses something.
func isRequirement(name string, values []string, opensBlock bool) bool {
	switch name {
	case "require_at_jwt", "end_streams_at_expiry":
		return true
	case "scopes", "algorithms":
		return len(values) > 0
	case "claim":
		return len(values) > 1
	case "dpop":
		return len(values) > 0 && values[0] == "required"
	case "match":
		if len(values) == 0 {
			return opensBlock
		}
		_, err := caddy.GetModule("http.matchers." + values[0])
		return err == nil
	}
	return false
}
