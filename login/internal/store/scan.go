package store

import (
	"context"
	"errors"
	"iter"
	"time"

	"go.uber.org/zap"
)

const (
	sweepInterval    = 6 * time.Hour // or max_idle, if that is less,
	minSweepInterval = 10 * time.Second

	// One stuck lock does not end a sweep, but an outage does.
	maxSweepFailures = 10
)

// Entry is a record without its ended logins. Record is nil if it can't be opened.
type Entry struct {
	Key Key
	*Record
	ended bool // some of it can go
}

// Scan yields the records after a key, in order, and stops at an error. It holds the names of one folder at a time.
func (s *Store) Scan(ctx context.Context, after Key) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		ring, err := s.freshKeyring(ctx)
		if err != nil {
			yield(Entry{}, err)
			return
		}
		for key, err := range s.listKeys(ctx, after) {
			e := new(Entry)
			if err == nil {
				e, err = s.readEntry(ctx, key, ring.generation)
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

func (s *Store) readEntry(ctx context.Context, key Key, generation string) (*Entry, error) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	r, err := s.readStoredConfirmed(ctx, key)
	if errors.Is(err, errUnreadable) {
		return &Entry{Key: key}, nil
	} else if r == nil {
		return nil, err
	}
	r.removeEndedLogins(s.Limits, generation)
	return &Entry{Key: key, Record: r, ended: len(r.Logins) == 0}, ctx.Err()
}

// OtherProvider returns the provider of a record that is not today's, or "". Just after
// a change of provider nearly all records are the old one's, so it reads only the first few.
func (s *Store) OtherProvider(ctx context.Context) (string, error) {
	const sampleSize = 20
	read := 0
	for e, err := range s.Scan(ctx, "") {
		if err != nil {
			return "", err
		}
		if e.Record != nil && e.Provider != s.Provider {
			return e.Provider, nil
		}
		read++
		if read == sampleSize {
			break
		}
	}
	return "", nil
}

// Sweep deletes the records whose logins have all ended, and returns how many. One that can't be opened stays
// until any login in it would have ended, so that the right secret or release can still bring it back.
func (s *Store) Sweep(ctx context.Context) (deleted int, err error) {
	var failures []error
	for e, err := range s.Scan(ctx, "") {
		gone := false
		if err == nil && e.Record == nil {
			gone, err = s.deleteUnreadableIfOld(ctx, e.Key)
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
	locked, err := s.Lock(ctx, key)
	if err != nil {
		return false, err
	}
	defer locked.Unlock()
	return locked.storedJSON != nil && len(locked.Logins) == 0, locked.Save()
}

func (s *Store) deleteUnreadableIfOld(ctx context.Context, key Key) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	info, err := s.Storage.Stat(ctx, s.recordPath(key))
	if err != nil || info.Modified.IsZero() || time.Since(info.Modified) < max(s.MaxAge, minUnreadableAge) {
		return false, nil //nolint:nilerr // it has gone meanwhile, or the next sweep finds it
	}
	return true, s.Storage.Delete(ctx, s.recordPath(key))
}

// minUnreadableAge allows for the config that wrote a record having had a longer max_age.
const minUnreadableAge = 30 * 24 * time.Hour

// Maintain does the upkeep of a config that runs, until ctx ends.
func (s *Store) Maintain(ctx context.Context, logger *zap.Logger) {
	go runEvery(ctx, time.Second, func() { s.FlushUnsaved(ctx) })
	go runEvery(ctx, minSweepInterval, func() {
		if err := s.rotateKeysIfDue(ctx); err != nil && ctx.Err() == nil {
			logger.Warn("can't read or rotate the signing keys in storage; will try again", zap.Error(err))
		}
	})
	runEvery(ctx, minSweepInterval, func() {
		if !s.Process.claimSweep(s.folder, max(min(sweepInterval, s.MaxIdle), minSweepInterval)) {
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

func runEvery(ctx context.Context, interval time.Duration, work func()) {
	for {
		select {
		case <-time.After(interval):
			work()
		case <-ctx.Done():
			return
		}
	}
}
