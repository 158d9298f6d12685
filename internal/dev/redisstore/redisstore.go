// Package redisstore is a Caddy storage module on Redis, with which tests show that instances need
// nothing of each other but certmagic.Storage. It has no TLS, password or cluster, and is not for production.
//
//	storage test_redis <host:port>
package redisstore

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"strconv"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/certmagic"
	"github.com/redis/go-redis/v9"
)

func init() {
	caddy.RegisterModule(new(Module))
}

// Module is the storage's config.
type Module struct {
	Address string `json:"address"`
}

// CaddyModule returns the Caddy module information.
func (*Module) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.storage.test_redis", New: func() caddy.Module { return new(Module) }}
}

// UnmarshalCaddyfile implements caddyfile.Unmarshaler.
func (m *Module) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); !d.AllArgs(&m.Address) {
		return d.ArgErr()
	}
	return nil
}

// storageByAddress has a Storage for each address. None is closed, since requests outlive their config.
var storageByAddress sync.Map

// CertMagicStorage implements caddy.StorageConverter.
func (m *Module) CertMagicStorage() (certmagic.Storage, error) {
	open, _ := storageByAddress.LoadOrStore(m.Address, sync.OnceValue(func() *Storage { return New(m.Address) }))
	return open.(func() *Storage)(), nil
}

// A value is a hash. A folder is the set of its entries' paths, so a listing costs only what it returns.
const valuePrefix, folderPrefix, lockPrefix = "value:", "folder:", "lock:"

// Storage implements certmagic.Storage.
type Storage struct {
	client *redis.Client
	leases sync.Map // a *lease, by the lock's name
}

// New connects at first use.
func New(address string) *Storage {
	// A command is never sent twice: a lock that was taken by the first try would stop the second.
	return &Storage{client: redis.NewClient(&redis.Options{Addr: address, Protocol: 2, DisableIdentity: true, ContextTimeoutEnabled: true, MaxRetries: -1})}
}

// Store implements certmagic.Storage.
func (s *Storage) Store(ctx context.Context, key string, value []byte) error {
	_, err := s.client.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		tx.HSet(ctx, valuePrefix+key, "data", value, "modified", time.Now().UnixNano())
		for entry := key; entry != path.Dir(entry); entry = path.Dir(entry) {
			tx.SAdd(ctx, folderPrefix+path.Dir(entry), entry)
		}
		return nil
	})
	return err
}

// Load implements certmagic.Storage.
func (s *Storage) Load(ctx context.Context, key string) ([]byte, error) {
	value, err := s.client.HGet(ctx, valuePrefix+key, "data").Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, fs.ErrNotExist
	}
	return value, err
}

// Delete implements certmagic.Storage. As on a disk, a folder that it empties stays in its parent.
func (s *Storage) Delete(ctx context.Context, key string) error {
	below, err := s.List(ctx, key, true)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	_, err = s.client.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		for _, entry := range append(below, key) {
			tx.Del(ctx, valuePrefix+entry)
			tx.SRem(ctx, folderPrefix+path.Dir(entry), entry)
		}
		return nil
	})
	return err
}

// Exists implements certmagic.Storage. Like file storage, it says yes if it can't tell.
func (s *Storage) Exists(ctx context.Context, key string) bool {
	_, err := s.Stat(ctx, key)
	return !errors.Is(err, fs.ErrNotExist)
}

// List implements certmagic.Storage.
func (s *Storage) List(ctx context.Context, folder string, recursive bool) ([]string, error) {
	entries, err := s.client.SMembers(ctx, folderPrefix+path.Clean(folder)).Result()
	if err == nil && len(entries) == 0 {
		_, err = s.Stat(ctx, folder)
	}
	for i := 0; recursive && err == nil && i < len(entries); i++ {
		var below []string
		below, err = s.client.SMembers(ctx, folderPrefix+entries[i]).Result()
		entries = append(entries, below...)
	}
	return entries, err
}

// Stat implements certmagic.Storage.
func (s *Storage) Stat(ctx context.Context, key string) (certmagic.KeyInfo, error) {
	fields, err := s.client.HGetAll(ctx, valuePrefix+key).Result()
	if err != nil {
		return certmagic.KeyInfo{}, err
	}
	if len(fields) > 0 {
		modified, err := strconv.ParseInt(fields["modified"], 10, 64)
		return certmagic.KeyInfo{Key: key, Modified: time.Unix(0, modified), Size: int64(len(fields["data"])), IsTerminal: true}, err
	}
	isFolder, err := s.client.SIsMember(ctx, folderPrefix+path.Dir(key), key).Result()
	if err == nil && !isFolder {
		err = fs.ErrNotExist
	}
	return certmagic.KeyInfo{Key: key}, err
}

// Interface guards
var (
	_ caddy.StorageConverter = (*Module)(nil)
	_ caddyfile.Unmarshaler  = (*Module)(nil)
	_ certmagic.Storage      = (*Storage)(nil)
)
