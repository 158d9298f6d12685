// This runs oidc-provider as the issuer that mcp_auth trusts, with dynamic client registration and
// resource indicators. It approves every login without showing a page.
import { generateKeyPairSync, randomBytes, randomUUID } from 'node:crypto';
import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import https from 'node:https';
import type { TLSSocket } from 'node:tls';
import Provider, { type ClientAuthMethod, type Configuration, type KoaContextWithOIDC } from 'oidc-provider';
import { listen, readSettings, serveCommands } from './control.ts';
import { addTokenExchange, type IssuedToken, tokenExchange } from './provider-exchange.ts';
import { MemoryStore } from './provider-store.ts';

interface Settings {
  /** The format of the access tokens. */
  format: 'jwt' | 'opaque';
  /** These three describe the client as which the plugin introspects and exchanges tokens. */
  clientId: string;
  clientSecret: string;
  authMethod: ClientAuthMethod;
  /** The lifetime of a login's first access token, in seconds. Any other token lasts an hour. */
  firstLifetime?: number;
  /** Whether a client may request scopes that it did not register with. */
  anyScope?: boolean;
  /** Whether a DPoP proof must have a nonce from this provider. */
  dpopNonces?: boolean;
  /** If set, the provider serves TLS with this certificate, and asks for client certificates. */
  tls?: { cert: string; key: string };
}

const hour = 3600;
const scopes = ['mcp:use', 'notes:write'];
const settings = readSettings<Settings>();
const cookieKey = randomUUID();
const issued: IssuedToken[] = [];
/** The endpoint and the authentication method of each request by the plugin's client. */
const pluginRequests: string[] = [];

const server = settings.tls
  ? https.createServer({ ...settings.tls, requestCert: true, rejectUnauthorized: false })
  : http.createServer();
const issuer = `${settings.tls ? 'https' : 'http'}://${await listen(server)}`;

function features(): Configuration['features'] {
  return {
    devInteractions: { enabled: false },
    registration: { enabled: true },
    introspection: { enabled: true, allowedPolicy: (_ctx, client) => client.clientId === settings.clientId },
    revocation: { enabled: true },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: () => ({ scope: scopes.join(' '), accessTokenFormat: settings.format }),
    },
    dPoP: { enabled: true, nonceSecret: randomBytes(32), requireNonce: () => settings.dpopNonces ?? false },
    mTLS: {
      enabled: true,
      certificateBoundAccessTokens: true,
      getCertificate: (ctx) => (ctx.socket as TLSSocket).getPeerX509Certificate(),
    },
  };
}

/** Returns a provider with a new signing key. All providers share a store, so a new provider is a key rotation. */
function newProvider(): Provider {
  const key = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' });
  const provider = new Provider(issuer, {
    adapter: MemoryStore,
    jwks: { keys: [key] },
    cookies: { keys: [cookieKey] },
    scopes: ['openid', 'offline_access', ...scopes],
    features: features(),
    clientAuthMethods: ['none', settings.authMethod],
    clients: [{
      client_id: settings.clientId,
      client_secret: settings.clientSecret,
      token_endpoint_auth_method: settings.authMethod,
      grant_types: [tokenExchange],
      response_types: [],
    }],
    clientBasedCORS: () => true,
    extraClientMetadata: {
      properties: ['scope'],
      validator: (_ctx, _key, _value, metadata) => {
        if (settings.anyScope) delete metadata.scope;
      },
    },
    findAccount: (_ctx, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
    issueRefreshToken: (_ctx, client) => client.grantTypeAllowed('refresh_token'),
    // A client's POST and its GET stream may refresh at once, which rotation would take for theft.
    rotateRefreshToken: false,
    ttl: {
      AccessToken: (ctx) => (ctx.oidc.params?.grant_type === 'authorization_code' && settings.firstLifetime) || hour,
      Grant: hour, Interaction: hour, RefreshToken: hour, Session: hour,
    },
  });
  addTokenExchange(provider, issued);
  provider.use(async (ctx, next) => {
    await next();
    recordRequest(ctx as KoaContextWithOIDC);
  });
  provider.on('server_error', (_ctx, error) => console.error(error));
  return provider;
}

/** Adds a finished request to pluginRequests, and its access token to issued, where those apply. */
function recordRequest(ctx: KoaContextWithOIDC): void {
  if (ctx.oidc?.client?.clientId === settings.clientId) {
    pluginRequests.push(`${ctx.oidc.route} ${ctx.get('authorization') ? 'client_secret_basic' : 'client_secret_post'}`);
  }
  const token = ctx.oidc?.entities.AccessToken;
  if (ctx.oidc?.route === 'token' && ctx.status === 200 && token) {
    issued.push({
      token: (ctx.body as { access_token: string }).access_token,
      grant: String(ctx.oidc.params?.grant_type),
      account: token.accountId,
      audience: String(token.aud),
      scope: token.scope ?? '',
    });
  }
}

/** Logs in the account that login_hint names, and grants every scope that was requested. */
async function approve(req: IncomingMessage, res: ServerResponse): Promise<void> {
  const { params } = await provider.interactionDetails(req, res);
  const accountId = String(params.login_hint ?? 'user-1');
  const grant = new provider.Grant({ accountId, clientId: String(params.client_id) });
  grant.addOIDCScope(String(params.scope));
  grant.addResourceScope(String(params.resource), String(params.scope));
  await provider.interactionFinished(req, res, { login: { accountId }, consent: { grantId: await grant.save() } });
}

/** oidc-provider has no CORS on its registration endpoint, and a web page can't register without it. */
async function register(req: IncomingMessage, res: ServerResponse): Promise<void> {
  res.setHeader('Access-Control-Allow-Origin', '*').setHeader('Access-Control-Allow-Headers', '*');
  if (req.method === 'OPTIONS') res.writeHead(204).end();
  else await provider.callback()(req, res);
}

let provider = newProvider();
server.on('request', (req: IncomingMessage, res: ServerResponse) => {
  if (req.url?.startsWith('/interaction/')) void approve(req, res);
  else if (req.url === '/reg') void register(req, res);
  else void provider.callback()(req, res);
});

await serveCommands({
  url: () => issuer,
  issued: () => issued,
  pluginRequests: () => pluginRequests,
  rotateSigningKey: () => {
    settings.firstLifetime = hour;
    provider = newProvider();
  },
});
