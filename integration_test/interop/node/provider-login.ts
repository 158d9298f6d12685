// This runs oidc-provider as a company's identity provider behind mcp_login. It has one client and
// no registration. Its refresh tokens rotate, so a second use of a refresh token revokes the grant.
// Its own development pages accept any password.
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import http from 'node:http';
import Provider from 'oidc-provider';
import { listen, readSettings, serveCommands } from './control.ts';
import { MemoryStore } from './provider-store.ts';

interface Settings {
  clientId: string;
  clientSecret: string;
  redirect: string;
}

const hour = 3600;
const settings = readSettings<Settings>();
const disabled = new Set<string>();
const counts = { refreshes: 0, refusals: 0 };
const server = http.createServer();
const issuer = `http://${await listen(server)}`;

const provider = new Provider(issuer, {
  adapter: MemoryStore,
  jwks: { keys: [generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' })] },
  cookies: { keys: [randomUUID()] },
  claims: { email: ['email', 'email_verified'], profile: ['preferred_username'] },
  clients: [{
    client_id: settings.clientId,
    client_secret: settings.clientSecret,
    redirect_uris: [settings.redirect],
    grant_types: ['authorization_code', 'refresh_token'],
  }],
  pkce: { required: () => true },
  rotateRefreshToken: true,
  findAccount: (_ctx, accountId) => disabled.has(accountId) ? undefined : {
    accountId,
    claims: () => ({ sub: accountId, email: accountId, email_verified: true, preferred_username: accountId.split('@')[0] }),
  },
  ttl: { AccessToken: hour, Grant: hour, IdToken: hour, Interaction: hour, RefreshToken: hour, Session: hour },
});
provider.on('grant.success', (ctx) => {
  if (ctx.oidc.params?.grant_type === 'refresh_token') counts.refreshes++;
});
provider.on('grant.error', (_ctx, error) => {
  counts.refusals++;
  console.error(error);
});
provider.on('server_error', (_ctx, error) => console.error(error));
server.on('request', provider.callback());

await serveCommands({
  url: () => issuer,
  counts: () => counts,
  disable: (account: string) => void disabled.add(account),
});
