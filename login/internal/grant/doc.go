// Package grant has the life of a login: from the provider's answer, through its code and its refreshes, to its end.
// The endpoints in packages api and browser call it, and so do the mcp_auth blocks of the same config.
//
// # Checking a user at the provider
//
// All of a user's logins share one credential at the provider. A refresh uses it to check the user, once recheck
// has passed. The user's record has one of these states:
//
//	State       Means                                    A refresh that is due a check
//	----------  ---------------------------------------  ---------------------------------------------------
//	Ready       No failure of a check is on record       Asks the provider
//	Refreshing  An instance is spending the refresh      Gets 503 until storage has worked for 10 s, in which
//	            token, or failed to store the outcome    that instance can store the new token. Then it asks
//	Failing     The provider can't answer now, or        Gets 503 for 2 s. Then it asks the provider
//	            refuses Caddy's own app or address
//	Unclear     The answer is broken, or could mean      As for Failing. If the answers stay unclear for too
//	            either of those or a dead grant          long, the grant counts as dead
//	Refused     The provider said twice in a row that    Gets invalid_grant, as do all of the user's logins
//	            the user's grant is dead
//
// Any answer that would end a login is confirmed by asking a second time, so that one stray answer ends nothing.
// Some providers kill a user's refresh token when that user signs in again. So the second question waits for
// this instance's sign-ins, and a sign-in that was under way on another instance takes the user out of Refused.
// Just after storage has failed, another instance may still hold such a sign-in, and so the answer is 503.
package grant
