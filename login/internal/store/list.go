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
)

const (
	shards    = 4096
	maxMissed = 16 // folders in a row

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
