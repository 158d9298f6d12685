package diagnose

import (
	"regexp"
	"strings"
)

// challenge is one challenge of WWW-Authenticate. The scheme and the names are in lower case.
type challenge struct {
	scheme string
	params map[string]string
}

const httpToken = "[-!#$%&'*+.^_`|~0-9A-Za-z]+"

// The parts of RFC 9110 section 11.3. A bare value may be any word: servers do send URLs unquoted, and clients take them.
var (
	schemePattern = regexp.MustCompile(`^(` + httpToken + `)(?:[ \t]+[-._~+/0-9A-Za-z]+=*[ \t]*(?:,|$)|[ \t,]|$)`)
	paramPattern  = regexp.MustCompile(`^(` + httpToken + `)[ \t]*=[ \t]*(?:"((?:[^"\\]|\\.)*)"|([^ \t,"]+))`)
	escapePattern = regexp.MustCompile(`\\(.)`)
)

// parseChallenges returns the challenges as far as they can be read, and whether that is to the end.
// Of two parameters with one name, the first counts.
func parseChallenges(header string) (found []challenge, whole bool) {
	for {
		if header = strings.TrimLeft(header, " \t,"); header == "" {
			return found, true
		}
		m := paramPattern.FindStringSubmatch(header)
		if m != nil && found != nil {
			params, name := found[len(found)-1].params, strings.ToLower(m[1])
			if _, repeated := params[name]; !repeated {
				params[name] = escapePattern.ReplaceAllString(m[2], "$1") + m[3]
			}
		} else if m = schemePattern.FindStringSubmatch(header); m != nil {
			found = append(found, challenge{strings.ToLower(m[1]), map[string]string{}})
		} else {
			return found, false
		}
		header = header[len(m[0]):]
	}
}

// oauthChallenge returns the Bearer challenge, or else the DPoP one, or else the zero value.
func oauthChallenge(header string) challenge {
	found, _ := parseChallenges(header)
	for _, scheme := range [...]string{"bearer", "dpop"} {
		for _, c := range found {
			if c.scheme == scheme {
				return c
			}
		}
	}
	return challenge{}
}

// misreadParam returns a parameter that the TypeScript and Python clients get wrong, or "".
// They take the first match of an unanchored regular expression.
func (c challenge) misreadParam(header string) string {
	for _, name := range [...]string{"resource_metadata", "scope"} {
		var theirs string
		if m := regexp.MustCompile(name + `=(?:"([^"]*)"|([^\s,]+))`).FindStringSubmatch(header); m != nil {
			theirs = m[1] + m[2]
		}
		if theirs != c.params[name] {
			return name
		}
	}
	return ""
}
