// Package testbed starts what an integration test needs: a real Caddy in a child process, an
// issuer, an upstream and a mock identity provider, all on loopback. It also sends requests to them
// and checks the responses. Every test package in integration_test uses it.
//
// A test starts a [Bed] with a config, sends requests, and looks at what reached the upstream:
//
//	b := testbed.StartProtected(t, "scopes mcp:use")
//	token := b.Token(jwt.MapClaims{"scope": "mcp:use"})
//
//	b.Want(t, 401, testbed.Request{})
//	b.Want(t, 200, testbed.Request{Token: token})
//
//	subject := b.Upstream.LastRequest().Header.Get("X-Auth-Subject")
//	assert.Equal(t, "the subject", subject, "user-1")
//
// A test of mcp_login starts a [LoginBed] with [StartWithLogin], and gets tokens from
// [LoginBed.LogIn]. Configs name the bed's addresses with the variables that [Bed.Expand] lists.
//
// A function whose name begins with Want fails the test if the expectation is not met. A method
// that takes a *testing.T reports to it, so that a subtest can share its parent's bed. Other methods
// report to the test that created the bed.
package testbed
