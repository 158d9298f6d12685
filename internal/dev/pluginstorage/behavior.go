// Package pluginstorage imitates Caddy's common storage plugins in memory, including the ways in which
// they depart from certmagic.Storage. Only tests use it. The behaviours follow each plugin's source.
package pluginstorage

import (
	"errors"
	"io/fs"
	"time"
)

// Behavior says how a storage acts. The fields are independent, so a test can combine them.
// With the zero value, List works as on a disk, but a folder has no Stat and does not exist.
type Behavior struct {
	Name string

	ListDeep          bool   // List returns the files at any depth, even if it is not recursive.
	ListRefusesDeep   bool   // List fails if it is recursive.
	ListNeedsSlash    bool   // A shallow List of "a/b" matches the folder itself, and only "a/b/" looks inside.
	ListDropsSlash    bool   // List cleans its prefix, so a final slash is lost.
	ListAddsSlash     bool   // List adds a slash to its prefix, even if there is one already.
	ListOmitsFolders  bool   // List returns only files.
	ListIgnoresPrefix bool   // List returns the whole bucket.
	ListBareNames     bool   // List returns paths relative to its prefix.
	ListHidesErrors   bool   // A List that fails returns no error, and ends with an empty name.
	ListExitsOnError  bool   // A List that fails would exit the process. Server.Exits counts these.
	ListFindsNothing  bool   // List is always empty.
	ListedPrefix      string // List puts this before each path.
	EmptyListErr      error  // List returns this if it finds nothing.

	LoadHidesErrors  bool  // Load reports any failure as fs.ErrNotExist.
	StatHidesErrors  bool  // Stat reports any failure, and a missing key, as an empty KeyInfo.
	StatMissingErr   error // Stat returns this for a missing key, if it is not fs.ErrNotExist.
	DeleteMissingErr error // Delete returns this for a missing key.
	FoldersExist     bool  // Exists is true for a folder.
	ExistsOnError    bool  // Exists is true if it fails.

	LockDoesNothing   bool          // Lock and Unlock succeed at once.
	LockFailsIfHeld   bool          // Lock returns an error instead of waiting.
	LockIsNotAtomic   bool          // Lock checks and then writes, so two callers at one moment both succeed.
	LockIsReentrant   bool          // Lock succeeds if this instance already holds the lock.
	LockHangsOnCancel bool          // A waiting Lock whose context ends would spin for ever. Server.Hangs counts these.
	LockPoll          time.Duration // A waiting Lock tries this often. The default is a second.
	LockExpiry        time.Duration // A lock lasts this long. Zero is for ever.
	LockRenewed       bool          // The expiry begins only when the context that took the lock ends.
	LockGivesUpAfter  time.Duration // Lock stops waiting after this long, and returns LockGivesUpWith.
	LockGivesUpWith   error
	UnlockOnlyOwn     bool  // Unlock leaves another instance's lock alone,
	UnlockNotOwnerErr error // and returns this.
}

var (
	// Postgres is yroc92/postgres-storage.
	Postgres = Behavior{
		Name:            "postgres",
		ListDeep:        true,
		ListRefusesDeep: true,
		StatMissingErr:  errors.New("no rows in result set"),
		LockFailsIfHeld: true,
		LockIsNotAtomic: true,
		LockExpiry:      time.Minute,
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

	// SS098S3 is ss098/certmagic-s3 with a prefix in its config, which leaves a slash before each listed path.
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

	// TechknowlogickS3 is techknowlogick/certmagic-s3 in the versions whose List returns the whole bucket.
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

	// Consul is pteich/caddy-tlsconsul. When its wait for a lock ends, it reports success without holding the lock.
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

// Plugins has the behaviour of each published plugin.
var Plugins = []Behavior{Postgres, DynamoDB, GCS, SS098S3, TechknowlogickS3, TechknowlogickS3WithPrefix, Redis, Consul}
