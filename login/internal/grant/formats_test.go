package grant

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

var recordFormats = flag.String("record-formats", "", "write today's formats to this new file")

// storedFormats is a fixture: what a release left in storage and with clients, under the simulated clock. Never edit one.
type storedFormats struct {
	Storage                map[string]string
	ClientID, ClientSecret string
	Access                 string
	Replaced, Current      string // refresh tokens
	ProviderToken          string
	Users                  []logins.User
}

const fixtureAge = 10 * time.Minute

func TestEveryStoredFormatVersionIsReadWithoutLoss(t *testing.T) {
	if *recordFormats != "" {
		withRig(t, recordFixture)
	}
	for file, kind := range map[string]seal.Kind{"v1.json": seal.RecordV1, "v2.json": seal.Record} {
		t.Run(file, func(t *testing.T) { testFixture(t, "testdata/"+file, kind) })
	}
}

// flattenJSON returns each value in a JSON text by its path.
func flattenJSON(path string, value any, found map[string]any) map[string]any {
	switch value := value.(type) {
	case map[string]any:
		for name, member := range value {
			flattenJSON(path+"."+name, member, found)
		}
	case []any:
		for i, item := range value {
			flattenJSON(fmt.Sprint(path, ".", i), item, found)
		}
	default:
		found[path] = value
	}
	return found
}

func testFixture(t *testing.T, file string, kind seal.Kind) {
	var f storedFormats
	data, err := os.ReadFile(file)
	if err != nil || json.Unmarshal(data, &f) != nil {
		t.Fatal("can't read the fixture", err)
	}
	withRig(t, func(r *rig) {
		t := r.t
		time.Sleep(fixtureAge)
		r.storage.Replace(f.Storage)
		r.provider.current["ada"], r.config.forwardsProviderToken = f.ProviderToken, true
		r.reload()
		sealer, _ := r.instances[0].Sealer(t.Context())

		r.wantReason("", client.Authenticate(sealer, f.ClientID, f.ClientSecret))
		r.wantReason("wrong_client_secret", client.Authenticate(sealer, f.ClientID, ""))
		ref, redirect, refused := (&client.Finder{Redirects: new(client.RedirectPolicy)}).Find(t.Context(), sealer, f.ClientID, "")
		r.wantReason("", refused)
		wantEqual(t, "the client", ref.Name+" "+redirect, "A client "+rigRedirect)

		var stored, opened any
		plain, _ := sealer.OpenBytes(kind, f.Storage[r.recordPaths()[0]])
		record, err := r.instances[0].Store.Read(t.Context(), r.instances[0].Store.KeyOf(sealer, "ada"))
		wantEqual(t, "reading the record", errors.Join(err, json.Unmarshal(plain, &stored), json.Unmarshal(seal.Encode(record), &opened)), nil)
		kept := flattenJSON("", opened, map[string]any{})
		for path, value := range flattenJSON("", stored, map[string]any{}) {
			if path != ".user.checks" { // Version 2 puts checks in order by their time.
				wantEqual(t, path, kept[path], value)
			}
		}
		users, _, _ := r.instances[0].List(t.Context(), "", 10)
		wantEqual(t, "the list", string(seal.Encode(&users)), string(seal.Encode(&f.Users)))

		caller, refused := r.call(0, f.Access)
		r.wantReason("", refused)
		wantEqual(t, "the provider's token", caller.ProviderToken, "Bearer at-"+f.ProviderToken)
		wantEqual(t, "what the replaced token leads to", r.mustGrant(r.refresh(0, f.Replaced)).RefreshToken, f.Current)
		time.Sleep(day)
		r.wantReason("", refusalOf(r.refresh(1, f.Current)))
		wantEqual(t, "rechecks", r.provider.rechecks, 1)
	})
}

func recordFixture(r *rig) {
	r.config.forwardsProviderToken = true
	r.reload()
	first := r.login("ada")
	time.Sleep(fixtureAge - time.Minute)
	second := r.mustGrant(r.refresh(0, first.RefreshToken))
	sealer, _ := r.instances[0].Sealer(r.t.Context())
	registration, refused := client.Register(sealer, []byte(`{"client_name":"A client","redirect_uris":["`+rigRedirect+`"]}`))
	r.wantReason("", refused)
	users, _, _ := r.instances[0].List(r.t.Context(), "", 10)
	data, _ := json.MarshalIndent(storedFormats{
		r.storage.Files(), registration.ID, registration.Secret, second.AccessToken, first.RefreshToken, second.RefreshToken, r.provider.current["ada"], users,
	}, "", "\t")
	file, err := os.OpenFile(*recordFormats, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err == nil {
		_, err = file.Write(append(data, '\n'))
	}
	if err != nil || file.Close() != nil {
		r.t.Fatal("can't write the fixture", err)
	}
}

func TestTheStatesOfVersion1AreMigrated(t *testing.T) {
	for _, c := range []struct {
		name, members string
		want          string // the answer to a refresh
		rechecks      int
	}{
		{"a check that failed", `"failed":"2000-01-01T00:00:00Z","doubted":"2000-01-01T00:00:00Z","checks":7`, "", 0},
		{"a refusal that had not settled", `"refused":"2000-01-01T00:00:00Z"`, "", 1},
		{"an instance that was asking", `"asking":true,"refused":"2000-01-01T00:00:00Z"`, "storage_failed", 0},
		{"one that was asking long ago", `"asking":true,"noticed":"1999-01-01T00:00:00Z","refused":"2000-01-01T00:00:00Z"`, "", 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				tokens, files, path := r.login("ada"), r.storage.Files(), r.recordPaths()[0]
				sealer, _ := r.instances[0].Sealer(r.t.Context())
				plain, _ := sealer.OpenBytes(seal.Record, files[path])
				files[path] = sealer.SealBytes(seal.RecordV1, bytes.Replace(plain, []byte(`"user":{`), []byte(`"user":{`+c.members+`,`), 1))
				r.storage.Replace(files)
				r.wantReason(c.want, refusalOf(r.refresh(0, tokens.RefreshToken)))
				wantEqual(t, "rechecks", r.provider.rechecks, c.rechecks)
				wantEqual(t, "the version that is stored now", r.storage.Files()[path][:6], string(seal.Record))
			})
		})
	}
}
