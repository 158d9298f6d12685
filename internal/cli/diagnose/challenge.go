package diagnose

import (
	"regexp"
	"strings"
)

// challenge is one challenge of a WWW-Authenticate header. Its scheme and the names of its
// parameters are in lower case.
type challenge struct {
	scheme string
	params map[string]string
}

// httpToken matches a token in the sense of RFC 9110 section 5.6.2.
const httpToken = "[-!#$%&'*+.^_`|~0-9A-Za-z]+"

// These patterns match the parts of a challenge (RFC 9110 section 11.3).
var (
	// schemePattern captures a scheme, and skips any token68 that follows it.
	schemePattern = regexp.MustCompile(`^(` + httpToken + `)(?:[ \t]+[-._~+/0-9A-Za-z]+=*[ \t]*(?:,|$)|[ \t,]|$)`)

	// paramPattern captures a name, and then either a quoted or an unquoted value. It allows more
	// in an unquoted value than the RFC does, because servers send URLs unquoted and clients accept
	// them.
	paramPattern = regexp.MustCompile(`^(` + httpToken + `)[ \t]*=[ \t]*(?:"((?:[^"\\]|\\.)*)"|([^ \t,"]+))`)

	// escapePattern captures the character after a backslash in a quoted value.
	escapePattern = regexp.MustCompile(`\\(.)`)
)

// parseChallenges parses a WWW-Authenticate header up to its first malformed part, and reports
// whether it reached the end. If a challenge repeats a parameter, the first value is kept.
func parseChallenges(header string) (challenges []challenge, parsedAll bool) {
	rest := header
	for {
		rest = strings.TrimLeft(rest, " \t,")
		if rest == "" {
			return challenges, true
		}

		if match := paramPattern.FindStringSubmatch(rest); match != nil && len(challenges) > 0 {
			name := strings.ToLower(match[1])
			value := match[3]
			if quoted := match[2]; quoted != "" {
				value = escapePattern.ReplaceAllString(quoted, "$1")
			}
			params := challenges[len(challenges)-1].params
			if _, repeated := params[name]; !repeated {
				params[name] = value
			}
			rest = rest[len(match[0]):]
			continue
		}

		match := schemePattern.FindStringSubmatch(rest)
		if match == nil {
			return challenges, false
		}
		challenges = append(challenges, challenge{scheme: strings.ToLower(match[1]), params: map[string]string{}})
		rest = rest[len(match[0]):]
	}
}

// oauthChallenge returns the Bearer challenge in a WWW-Authenticate header, or else the DPoP
// challenge, or else the zero value.
func oauthChallenge(header string) challenge {
	challenges, _ := parseChallenges(header)
	for _, scheme := range [...]string{"bearer", "dpop"} {
		for _, candidate := range challenges {
			if candidate.scheme == scheme {
				return candidate
			}
		}
	}
	return challenge{}
}

// misreadParam returns the name of a parameter of c that the TypeScript and Python MCP clients
// would read wrongly from header, or "" if there is none. Instead of parsing the header, those
// clients take the first match of an unanchored regular expression.
func (c challenge) misreadParam(header string) string {
	for _, name := range [...]string{"resource_metadata", "scope"} {
		clientPattern := regexp.MustCompile(name + `=(?:"([^"]*)"|([^\s,]+))`)
		var clientValue string
		if match := clientPattern.FindStringSubmatch(header); match != nil {
			// Only one of the two groups, the quoted or the unquoted value, can have matched.
			clientValue = match[1] + match[2]
		}
		if clientValue != c.params[name] {
			return name
		}
	}
	return ""
}
