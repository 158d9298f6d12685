package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"regexp"
	"slices"
	"time"

	"go.uber.org/zap"
)

const (
	sweepEvery    = 6 * time.Hour // or max_idle, if that is less,
	minSweepEvery = 10 * time.Second

	shards    = 4096
	maxMissed = 16 // folders in a row

	// One stuck lock does not end a sweep, but an outage does.
	maxSweepFailures = 10
)

var (
	shardSyntax = regexp.MustCompile(`^[0-9a-f]{3}$`)
	keySyntax   = regexp.MustCompile(`^[0-9a-f]{64}$`)
)

// IsKey reports whether text can be a Key.
func IsKey(text string) bool { return keySyntax.MatchString(text) }

// names returns those of a folder's entries that fit, in order.
func (s *Store) names(ctx context.Context, folder string, syntax *regexp.Regexp) (names []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var paths []string
	// File storage fails in the same way for a missing folder and for an entry that goes while it is listed.
	for range 5 {
		if paths, err = s.Storage.List(ctx, folder, false); !errors.Is(err, fs.ErrNotExist) {
			break
		} else if !s.Storage.Exists(ctx, folder) {
			return nil, nil
		}
	}
	for _, p := range paths {
		if syntax.MatchString(path.Base(p)) {
			names = append(names, path.Base(p))
		}
	}
	slices.Sort(names)
	return names, err
}

// Entry is a record without its ended logins. Record is nil if it can't be opened.
type Entry struct {
	Key Key
	*Record
	ended bool // some of it can go
}

// Scan yields the records after a key, in order, and stops at an error. It holds the names of one folder at a time.
func (s *Store) Scan(ctx context.Context, after Key) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		ring, err := s.keyringNow(ctx)
		if err != nil {
			yield(Entry{}, err)
			return
		}
		for key, err := range s.keys(ctx, after) {
			e := new(Entry)
			if err == nil {
				e, err = s.entry(ctx, key, ring.era)
			}
			if err != nil {
				yield(Entry{}, err)
				return
			}
			if e != nil && !yield(*e, nil) {
				return
			}
		}
	}
}

// keys tries the folders one by one, since file storage reads all of them to list them. Only where most are missing does it ask which there are.
func (s *Store) keys(ctx context.Context, after Key) iter.Seq2[Key, error] {
	return func(yield func(Key, error) bool) {
		users, missed := path.Join(s.folder, "users"), 0
		var present []string
		for n := range shards {
			shard := fmt.Sprintf("%03x", n)
			if _, found := slices.BinarySearch(present, shard); after != "" && shard < string(after[:3]) || missed == maxMissed && !found {
				continue
			}
			keys, err := s.names(ctx, path.Join(users, shard), keySyntax)
			if missed < maxMissed && len(keys) > 0 {
				missed = 0
			} else if missed < maxMissed && err == nil {
				if missed++; missed == maxMissed {
					present, err = s.names(ctx, users, shardSyntax)
				}
			}
			if err != nil {
				yield("", err)
				return
			}
			for _, key := range keys {
				if Key(key) > after && !yield(Key(key), nil) {
					return
				}
			}
		}
	}
}

func (s *Store) entry(ctx context.Context, key Key, era string) (*Entry, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r, err := s.open(ctx, key)
	if errors.Is(err, errUnreadable) {
		return &Entry{Key: key}, nil
	} else if r == nil {
		return nil, err
	}
	if r.prune(s.Limits, era); r.Provider != s.Provider && len(r.Logins) > 0 {
		return &Entry{Key: key}, nil // another instance's config has another provider
	}
	return &Entry{Key: key, Record: r, ended: len(r.Logins) == 0}, ctx.Err()
}

// Sweep deletes the records whose logins have all ended, and returns how many. One that can't be opened stays
// until any login in it would have ended, so that the right secret or release can still bring it back.
func (s *Store) Sweep(ctx context.Context) (deleted int, err error) {
	var failures []error
	for e, err := range s.Scan(ctx, "") {
		gone := false
		if err == nil && e.Record == nil {
			gone, err = s.deleteIfOld(ctx, e.Key)
		} else if err == nil && e.ended {
			gone, err = s.deleteIfEnded(ctx, e.Key)
		}
		if err == nil && gone {
			deleted++
		} else if err != nil {
			if failures = append(failures, err); len(failures) == maxSweepFailures {
				break
			}
		}
	}
	return deleted, errors.Join(failures...)
}

func (s *Store) deleteIfEnded(ctx context.Context, key Key) (bool, error) {
	h, err := s.Hold(ctx, key)
	if err != nil {
		return false, err
	}
	defer h.Release()
	return h.stored != nil && len(h.Logins) == 0, h.Save()
}

func (s *Store) deleteIfOld(ctx context.Context, key Key) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	info, err := s.Storage.Stat(ctx, s.pathOf(key))
	if err != nil || info.Modified.IsZero() || time.Since(info.Modified) < max(s.MaxAge, minUnreadableAge) {
		return false, nil //nolint:nilerr // it has gone meanwhile, or the next sweep finds it
	}
	return true, s.Storage.Delete(ctx, s.pathOf(key))
}

// minUnreadableAge allows for the config that wrote a record having had a longer max_age.
const minUnreadableAge = 30 * 24 * time.Hour

// Maintain does the upkeep of a config that runs, until ctx ends.
func (s *Store) Maintain(ctx context.Context, logger *zap.Logger) {
	go every(ctx, time.Second, func() { s.Flush(ctx) })
	go every(ctx, minSweepEvery, func() {
		if err := s.Rotate(ctx); err != nil && ctx.Err() == nil {
			logger.Warn("can't read or rotate the signing keys in storage; will try again", zap.Error(err))
		}
	})
	every(ctx, minSweepEvery, func() {
		if !s.Process.sweepIsDue(s.folder, max(min(sweepEvery, s.MaxIdle), minSweepEvery)) {
			return
		}
		switch deleted, err := s.Sweep(ctx); {
		case ctx.Err() != nil:
			s.Process.SweepSoon() // the next config takes it up
		case err != nil:
			logger.Warn("can't sweep ended logins from storage; will try again", zap.Error(err))
		case deleted > 0:
			logger.Info("swept users whose logins have ended", zap.Int("users", deleted))
		}
	})
}

func every(ctx context.Context, interval time.Duration, work func()) {
	for {
		select {
		case <-time.After(interval):
			work()
		case <-ctx.Done():
			return
		}
	}
}
