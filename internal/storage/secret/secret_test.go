package secret

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/memstorage"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
)

const testKey = "test/secret.json"

// forEachPlugin runs a test on a mock of each published storage plugin, under a fake clock.
func forEachPlugin(t *testing.T, test func(*testing.T, *pluginstorage.Server)) {
	for _, behavior := range pluginstorage.Plugins {
		t.Run(behavior.Name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				test(t, pluginstorage.NewServer(behavior, memstorage.New(nil)))
			})
		})
	}
}

func TestInstancesThatStartTogetherAgreeOnOneSecret(t *testing.T) {
	forEachPlugin(t, func(t *testing.T, server *pluginstorage.Server) {
		server.Latency = 20 * time.Millisecond
		for gap := time.Duration(0); gap < 200*time.Millisecond; gap += 7 * time.Millisecond {
			server.Data.Replace(nil)
			secrets := make([][]byte, 3)
			var starting sync.WaitGroup
			for i := range secrets {
				starting.Go(func() {
					var err error
					secrets[i], err = Load(t.Context(), server.Connect(), testKey)
					if err != nil {
						t.Error(err)
					}
				})
				time.Sleep(gap)
			}
			starting.Wait()

			stored, err := Read(t.Context(), server.Connect(), testKey)
			for _, secret := range secrets {
				if err != nil || !bytes.Equal(secret, stored) {
					t.Fatalf("with starts %s apart, an instance has a different secret from the stored one (%v)", gap, err)
				}
			}
			if files := server.Data.Files(); len(files) != 1 || server.LockCount() != 0 {
				t.Fatalf("storage has %d values and %d locks", len(files), server.LockCount())
			}
		}
	})
}

func TestAnInstanceThatStartsWhileReadsFailKeepsTheSecret(t *testing.T) {
	forEachPlugin(t, func(t *testing.T, server *pluginstorage.Server) {
		if _, err := Load(t.Context(), server.Connect(), testKey); err != nil {
			t.Fatal(err)
		}
		before := server.Data.Files()

		server.ReadsDown.Store(true)
		_, err := Load(t.Context(), server.Connect(), testKey)
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("got %v, want an error that does not say that the secret is missing", err)
		}
		if !maps.Equal(server.Data.Files(), before) {
			t.Error("storage has changed")
		}
	})
}

func TestAStorageAtAnotherAddressIsAnotherStorage(t *testing.T) {
	type redis struct {
		Storage
		Address []string
		DB      int
	}
	var seen SeenKeys
	seen.Add(&redis{Address: []string{"a:6379"}}, testKey)
	for storage, want := range map[*redis]bool{
		{Address: []string{"a:6379"}}:        true,
		{Address: []string{"b:6379"}}:        false,
		{Address: []string{"a:6379"}, DB: 1}: false,
	} {
		if got := seen.Has(storage, testKey); got != want {
			t.Errorf("%+v: got %v", storage, got)
		}
	}
}
