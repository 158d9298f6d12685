package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/storage/storagelock"
)

// Each message names what does not work, what follows from that, and what to do.
const (
	msgWritesFail = "writing to storage does not work, so nobody can sign in or refresh a token, and logins can't be revoked; " +
		"check that the storage is reachable, has free space, and lets Caddy write"
	msgReadsFail = "reading from storage does not work, so users may be refused or have to sign in again; " +
		"check that the storage is reachable, lets Caddy read, and returns a value as soon as it is written"
	msgDeletesFail = "deleting from storage does not work, so a user's last login can't be revoked and ended logins are never removed; " +
		"let Caddy delete from the storage, and until then revoke logins with the command caddy mcp-auth logins --revoke-all"
	msgListingFails = "listing storage does not work, so the command caddy mcp-auth logins can't list logins or revoke by email, " +
		"and ended logins are never removed; " +
		"let Caddy list the storage or use another storage module, and until then use --revoke <subject> or --revoke-all"
	msgLocksFail = "locks in storage do not work, so sign-ins, refreshes and revocations fail; " +
		"check that the storage lets Caddy create and delete locks"
	msgLocksNotExclusive = "locks in storage do not work: a lock that was held was granted again, so instances that share this storage " +
		"can redeem a code twice, lose a login, or undo a revocation; run only one instance, or use a storage module with working locks"
)

// lockTestTime is how long the self-test holds a lock while it requests the same lock again.
const lockTestTime = 500 * time.Millisecond

// SelfTest tries out each operation that mcp_login needs from storage, and logs an error for those
// that do not work. Of writing, reading and deleting, it reports only the first that fails. It
// takes a few seconds, so call it in the background, after Start. It logs nothing once ctx has
// ended. A storage that has passed is not tested again at a reload, because listing is costly on
// some plugins.
func (s *Store) SelfTest(ctx context.Context, logger *zap.Logger) {
	if ctx.Err() != nil || s.Process.passedSelfTest.Has(s.Storage, s.folder) {
		return
	}

	passed := true
	report := func(message string, err error) {
		if err == nil {
			return
		}
		passed = false
		if ctx.Err() == nil {
			logger.Error(message, zap.Error(err))
		}
	}

	// The name is random so that instances can test at the same time. It is in no folder, because
	// file storage would leave an empty folder behind, or would create the issuer's folder where a
	// volume is missing.
	name := "mcp_login_self_test_" + rand.Text()

	message, err := s.testWriteReadDelete(ctx, name)
	report(message, err)
	// If writes fail then locks fail too, which is not worth a second message.
	if message != msgWritesFail && ctx.Err() == nil {
		report(s.testLocks(ctx, name))
	}
	report(msgListingFails, s.testListing(ctx))

	if passed && ctx.Err() == nil && s.LastKeyring() != nil {
		s.Process.passedSelfTest.Add(s.Storage, s.folder)
	}
}

// testWriteReadDelete writes, reads and deletes a temporary value under name. If a step fails, it
// returns the error and the message to log.
func (s *Store) testWriteReadDelete(ctx context.Context, name string) (message string, err error) {
	// A reload must not interrupt these steps, or the value would stay in storage.
	runStep := func(step func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storageTimeout)
		defer cancel()
		return step(ctx)
	}
	value := []byte(rand.Text())
	write := func(ctx context.Context) error { return s.Storage.Store(ctx, name, value) }
	remove := func(ctx context.Context) error { return s.Storage.Delete(ctx, name) }
	read := func(ctx context.Context) error {
		stored, err := s.Storage.Load(ctx, name)
		if err == nil && !bytes.Equal(stored, value) {
			return errors.New("the value differs from the one that was just written")
		}
		return err
	}

	writeErr := runStep(write)
	readErr := runStep(read)
	// Even a write that failed may have left a value.
	deleteErr := runStep(remove)
	switch {
	case writeErr != nil:
		return msgWritesFail, writeErr
	case readErr != nil:
		return msgReadsFail, readErr
	case deleteErr != nil:
		return msgDeletesFail, deleteErr
	}

	rereadErr := runStep(read)
	switch {
	case rereadErr == nil:
		return msgDeletesFail, errors.New("a deleted value can still be read")
	case !errors.Is(rereadErr, fs.ErrNotExist):
		return msgReadsFail, fmt.Errorf("a missing key is not reported as fs.ErrNotExist: %w", rereadErr)
	}
	return "", nil
}

// testLocks takes the lock name, requests it a second time, and expects the second request to
// succeed only after the first lock is released. If locks do not work that way, it returns an error
// and the message to log. The message means nothing without an error. A storage that grants the
// lock twice still passes if it refuses the second unlock, as Consul's plugin does.
func (s *Store) testLocks(ctx context.Context, name string) (message string, err error) {
	first, err := storagelock.Try(s.Storage, name)
	if err != nil {
		return msgLocksFail, err
	}

	waitCtx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	var second *storagelock.Lock
	var secondErr error
	secondReturned := make(chan struct{})
	go func() {
		defer close(secondReturned)
		second, secondErr = storagelock.Wait(waitCtx, s.Storage, name)
	}()

	grantedTwice := false
	select {
	case <-secondReturned:
		grantedTwice = secondErr == nil
	case <-time.After(lockTestTime):
	case <-ctx.Done():
	}

	firstUnlockErr := first.Release()
	<-secondReturned
	if secondErr != nil {
		return msgLocksFail, errors.Join(firstUnlockErr, secondErr)
	}
	secondUnlockErr := second.Release()

	switch {
	case !grantedTwice:
		// The lock was exclusive, so the test passes unless an unlock failed.
		return msgLocksFail, errors.Join(firstUnlockErr, secondUnlockErr)
	case secondUnlockErr != nil:
		// Consul's plugin grants a lock again to the process that holds it, but keeps other
		// processes out, so it passes. Unlike a storage whose locks do nothing, it refuses the
		// second Unlock.
		return msgLocksFail, firstUnlockErr
	}
	return msgLocksNotExclusive, errors.New("the same lock was granted twice")
}

// testListing returns an error unless some way to call List shows the keyring. It returns nil
// without a test if no keyring has been read. Where the storage allows it, it lists only the last
// folder of records, so it is cheap with many users.
func (s *Store) testListing(ctx context.Context) error {
	if s.LastKeyring() == nil {
		// Without a keyring there is nothing to look for, and Start has reported why there is none.
		return nil
	}
	lastKey := Key(strings.Repeat("f", 64))
	return s.listRecords(ctx, lastKey, func([]string) bool { return true })
}
