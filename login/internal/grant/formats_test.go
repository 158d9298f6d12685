package grant

import (
	"encoding/json"
	"flag"
	"os"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/logins"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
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

func TestWhatVersion1StoredOpensWhole(t *testing.T) {
	if *recordFormats != "" {
		withRig(t, record)
	}
	var f storedFormats
	data, err := os.ReadFile("testdata/v1.json")
	if err != nil || json.Unmarshal(data, &f) != nil {
		t.Fatal("can't read the fixture", err)
	}
	withRig(t, func(r *rig) {
		t := r.t
		time.Sleep(fixtureAge)
		r.storage.Replace(f.Storage)
		r.provider.current["ada"], r.config.acts = f.ProviderToken, true
		r.reload()
		box, _ := r.instances[0].Box(t.Context())

		r.want("", client.Authenticate(box, f.ClientID, f.ClientSecret))
		r.want("wrong_client_secret", client.Authenticate(box, f.ClientID, ""))
		ref, redirect, no := (&client.Finder{Redirects: new(client.Redirects)}).Find(t.Context(), box, f.ClientID, "")
		r.want("", no)
		equal(t, "the client", ref.Name+" "+redirect, "A client "+rigRedirect)

		plain, _ := box.OpenBytes(seal.Record, f.Storage[r.records()[0]])
		equal(t, "the record, read and written again", string(seal.Encode(seal.Open[store.Record](box, seal.Record, f.Storage[r.records()[0]]))), string(plain))
		users, _, _ := r.instances[0].List(t.Context(), "", 10)
		equal(t, "the list", string(seal.Encode(&users)), string(seal.Encode(&f.Users)))

		who, no := r.call(0, f.Access)
		r.want("", no)
		equal(t, "the provider's token", who.ProviderToken, "Bearer at-"+f.ProviderToken)
		equal(t, "what the replaced token leads to", r.granted(r.refresh(0, f.Replaced)).RefreshToken, f.Current)
		time.Sleep(day)
		r.want("", refusalOf(r.refresh(1, f.Current)))
		equal(t, "rechecks", r.provider.rechecks, 1)
	})
}

func record(r *rig) {
	r.config.acts = true
	r.reload()
	first := r.login("ada")
	time.Sleep(fixtureAge - time.Minute)
	second := r.granted(r.refresh(0, first.RefreshToken))
	box, _ := r.instances[0].Box(r.t.Context())
	registration, no := client.Register(box, []byte(`{"client_name":"A client","redirect_uris":["`+rigRedirect+`"]}`))
	r.want("", no)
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
