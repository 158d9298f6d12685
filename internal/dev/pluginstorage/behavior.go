// Package pluginstorage imitates Caddy's common storage plugins in memory, including the ways in
// which they depart from the contract of certmagic.Storage. Each imitation was written from the
// plugin's source. The integration tests and the tests of the secret and store packages use it.
package pluginstorage

import (
	"errors"
	"io/fs"
	"time"
)

// Behavior lists the quirks of one storage plugin. The fields are independent, so a test can
// combine them. With the zero value, List returns the files and folders in one folder or, if it is
// recursive, the files at any depth. It gives no error for a missing folder, and Stat and Exists do
// not see folders.
type Behavior struct {
	// Name identifies the behavior in test names and in the Caddyfile.
	Name string

	// ListDeep makes List return the files at any depth, even if the call is not recursive. The
	// prefix is then matched as plain text, so "a/b" also matches "a/bc" unless ListAddsSlash is
	// set.
	ListDeep bool
	// ListRefusesDeep makes a recursive List fail.
	ListRefusesDeep bool
	// ListNeedsSlash makes a non-recursive List of "a/b" match the folder itself. Only the prefix
	// "a/b/" lists the folder's contents.
	ListNeedsSlash bool
	// ListDropsSlash makes List clean its prefix, which removes a trailing slash.
	ListDropsSlash bool
	// ListAddsSlash makes List add a slash to its prefix, even if the prefix ends with one.
	ListAddsSlash bool
	// ListOmitsFolders makes List return only files.
	ListOmitsFolders bool
	// ListIgnoresPrefix makes List return the whole bucket.
	ListIgnoresPrefix bool
	// ListBareNames makes List return paths relative to its prefix.
	ListBareNames bool
	// ListHidesErrors makes a failed List return no error. The result has the paths received so
	// far, followed by an empty name.
	ListHidesErrors bool
	// ListExitsOnError marks a plugin that exits the process when List fails. The imitation counts
	// the call in Server.Exits instead.
	ListExitsOnError bool
	// ListFindsNothing makes every List empty.
	ListFindsNothing bool
	// ListedPrefix is put before each path that List returns.
	ListedPrefix string
	// EmptyListErr is the error that List returns when it finds nothing.
	EmptyListErr error

	// LoadHidesErrors makes Load report any failure as fs.ErrNotExist.
	LoadHidesErrors bool
	// StatHidesErrors makes Stat return an empty KeyInfo and no error for a failure or a missing key.
	StatHidesErrors bool
	// StatMissingErr is the error that Stat returns for a missing key. Nil means fs.ErrNotExist.
	StatMissingErr error
	// DeleteMissingErr is the error that Delete returns for a missing key.
	DeleteMissingErr error
	// FoldersExist makes Exists return true for a folder.
	FoldersExist bool
	// ExistsOnError makes Exists return true when the lookup fails.
	ExistsOnError bool

	// LockDoesNothing makes Lock and Unlock succeed at once, without excluding anyone.
	LockDoesNothing bool
	// LockFailsIfLocked makes Lock return an error instead of waiting for a lock that is taken.
	LockFailsIfLocked bool
	// LockIsNotAtomic makes Lock check and then write, with Server.Latency in between, so two
	// simultaneous callers both get the lock.
	LockIsNotAtomic bool
	// LockIsReentrant makes Lock succeed if the same connection already has the lock.
	LockIsReentrant bool
	// LockHangsOnCancel marks a plugin whose waiting Lock loops forever once its context is done.
	// The imitation counts the call in Server.Hangs instead.
	LockHangsOnCancel bool
	// LockPoll is how often a waiting Lock tries again. Zero means once a second.
	LockPoll time.Duration
	// LockExpiry is how long a lock lasts. Zero means forever, unless LockRenewed is set.
	LockExpiry time.Duration
	// LockRenewed keeps a lock alive until the context that took it is done. LockExpiry counts from
	// that moment.
	LockRenewed bool
	// LockGivesUpAfter is how long Lock waits before it gives up. Zero means no limit.
	LockGivesUpAfter time.Duration
	// LockGivesUpWith is the error that Lock returns when it gives up. If it is nil, Lock reports
	// success although it does not have the lock.
	LockGivesUpWith error
	// UnlockOnlyOwn makes Unlock leave a lock alone unless the same connection took it.
	UnlockOnlyOwn bool
	// UnlockNotOwnerErr is the error that Unlock returns when UnlockOnlyOwn stops it.
	UnlockNotOwnerErr error
}

var (
	// Postgres is yroc92/postgres-storage.
	Postgres = Behavior{
		Name:              "postgres",
		ListDeep:          true,
		ListRefusesDeep:   true,
		StatMissingErr:    errors.New("no rows in result set"),
		LockFailsIfLocked: true,
		LockIsNotAtomic:   true,
		LockExpiry:        time.Minute,
	}

	// DynamoDB is silinternational/certmagic-storage-dynamodb.
	DynamoDB = Behavior{
		Name:             "dynamodb",
		ListDeep:         true,
		ListExitsOnError: true,
		LockIsNotAtomic:  true,
		LockPoll:         5 * time.Second,
		LockExpiry:       5 * time.Minute,
	}

	// GCS is grafana/certmagic-gcs.
	GCS = Behavior{
		Name:             "gcs",
		ListNeedsSlash:   true,
		ListOmitsFolders: true,
		DeleteMissingErr: fs.ErrNotExist,
		ExistsOnError:    true,
		LockIsNotAtomic:  true,
		LockExpiry:       time.Minute,
	}

	// SS098S3 is ss098/certmagic-s3 with a prefix in its config, which leaves a slash before each
	// listed path.
	SS098S3 = Behavior{
		Name:            "ss098-s3",
		ListNeedsSlash:  true,
		ListDropsSlash:  true,
		ListHidesErrors: true,
		ListedPrefix:    "/",
		LoadHidesErrors: true,
		StatHidesErrors: true,
		LockDoesNothing: true,
	}

	// TechknowlogickS3 is techknowlogick/certmagic-s3 in the versions whose List returns the whole
	// bucket.
	TechknowlogickS3 = Behavior{
		Name:              "techknowlogick-s3",
		ListDeep:          true,
		ListIgnoresPrefix: true,
		ListedPrefix:      "acme/",
		LockIsNotAtomic:   true,
		LockHangsOnCancel: true,
		LockExpiry:        15 * time.Second,
		LockGivesUpAfter:  15 * time.Second,
		LockGivesUpWith:   errors.New("gave up on the lock"),
	}

	// TechknowlogickS3WithPrefix is the same plugin in the versions whose List uses its prefix.
	TechknowlogickS3WithPrefix = Behavior{
		Name:              "techknowlogick-s3-with-prefix",
		ListDeep:          true,
		ListAddsSlash:     true,
		LockIsNotAtomic:   true,
		LockHangsOnCancel: true,
		LockExpiry:        15 * time.Second,
		LockGivesUpAfter:  15 * time.Second,
		LockGivesUpWith:   errors.New("gave up on the lock"),
	}

	// Redis is pberkel/caddy-storage-redis.
	Redis = Behavior{
		Name:          "redis",
		FoldersExist:  true,
		LockExpiry:    5 * time.Second,
		LockRenewed:   true,
		UnlockOnlyOwn: true,
	}

	// Consul is pteich/caddy-tlsconsul. When its wait for a lock times out, it reports success
	// although it does not have the lock.
	Consul = Behavior{
		Name:              "consul",
		EmptyListErr:      fs.ErrNotExist,
		DeleteMissingErr:  fs.ErrNotExist,
		LockIsReentrant:   true,
		LockExpiry:        15 * time.Second,
		LockRenewed:       true,
		LockGivesUpAfter:  10 * time.Second,
		UnlockOnlyOwn:     true,
		UnlockNotOwnerErr: errors.New("this process does not hold the lock"),
	}

	// Unlistable stands for any storage that lists nothing and reports no error.
	Unlistable = Behavior{Name: "unlistable", ListFindsNothing: true}
)

// Plugins lists the behavior of each published plugin that this package imitates, so that a test
// can run against all of them.
var Plugins = []Behavior{Postgres, DynamoDB, GCS, SS098S3, TechknowlogickS3, TechknowlogickS3WithPrefix, Redis, Consul}
