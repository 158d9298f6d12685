// Package store keeps an mcp_login issuer's secret, signing keys and users in Caddy's storage,
// which is all that instances share. Package login creates a Store for each issuer in a config and
// starts its background work. Package grant reads and changes the records.
//
// # Layout in storage
//
//	mcp_login/
//	    secret.json                  The generated secret, unless the config has its own
//	    <issuer's digest>/
//	        keys/<secret's digest>   The keyring: the signing keys and the current generation
//	        users/<3 digits>/<Key>   One Record: a user, the user's credential, and the logins
//
// The keyring and the records are sealed with keys that are derived from the secret. A record's
// logins are valid only while the record has the keyring's generation, so RevokeAll is one write.
//
// # The locking rule
//
// Caddy's storage has no compare-and-swap. So whoever changes a record or the keyring takes the
// storage lock for that path, reads the value, writes it, and unlocks, all within maxLockTime.
// Store.Lock does this for a record. Reads take no lock. The only change that is made without a
// lock is the deletion of a record that can't be opened.
//
// # Mechanisms, and the failure that each is for
//
// Locks (queue.go and lock.go):
//
//   - Requests for one path queue in the process before they ask storage for the lock. Storage
//     polls a held lock only once a second, and some plugins grant one lock to two callers in the
//     same process.
//   - A failed unlock is retried for a few seconds. Otherwise file storage would keep the lock
//     fresh for ever after a brief outage.
//   - A lock that times out is watched, and is broken if nothing happens under it. A crashed
//     instance's lock lasts five minutes on DynamoDB, and can last for ever on file storage.
//   - A lock's renewal stops after a minute. Otherwise a request that is stuck in a call to storage
//     would block its user for ever on a plugin that renews locks.
//
// Failed writes (unsaved.go):
//
//   - A user whose new credential could not be stored stays in the process as unsaved, and the
//     write is retried each second. The provider may have invalidated the stored credential, so
//     losing the new one would end all of the user's logins.
//   - The time of the last failed write is noted. For a while afterwards, package grant assumes
//     that another instance has unsaved users too.
//
// Failed reads that look like a missing key, as with an unmounted volume or some plugins:
//
//   - A record counts as missing only if the keyring can be read and the record is still missing
//     afterwards. Otherwise an outage would end logins (read.go).
//   - A secret or keyring that the process has seen is never created again. Otherwise an outage
//     would replace it, and end every login (Process.seenKeys).
//
// Caches:
//
//   - The last keyring is cached, so that signing or verifying a token needs no storage. Callers
//     that need a fresh keyring share one read, and the reads that an unauthenticated caller can
//     cause are rate limited (keyring.go).
//   - mcp_auth blocks cache a checked login for some seconds. Change counters invalidate those
//     entries, so that a revocation takes effect at once on the instance that made it
//     (Store.ChangeCounter).
//
// Listing and upkeep:
//
//   - Plugins disagree on how to call List, and a wrong call looks like a storage without users.
//     So several ways are tried, until one shows the keyring (list.go).
//   - Records are spread over 4,096 folders, which are listed one at a time where storage allows
//     it. Otherwise each page of the admin API's list would read the names of all users (list.go).
//   - Storage has no expiry, so a periodic sweep deletes the records whose logins have all ended,
//     and with them the provider's tokens (sweep.go).
//   - A self-test at start logs each storage operation that does not work. Otherwise an operator
//     would learn of broken locks or listing only when a revocation fails (selftest.go).
//
// A reload replaces every Store. So the state of these mechanisms, apart from the cached keyring,
// is in the Process, which all configs share.
package store
