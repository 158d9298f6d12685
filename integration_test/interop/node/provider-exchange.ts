// This adds token exchange (RFC 8693) to oidc-provider as a custom grant. oidc-provider itself
// checks the client, the form and repeated parameters.
import { errors, type Provider } from 'oidc-provider';

export const tokenExchange = 'urn:ietf:params:oauth:grant-type:token-exchange';

const accessTokenType = 'urn:ietf:params:oauth:token-type:access_token';

/** The only audience, resource and scopes that an exchange may request. */
const upstream = { audience: 'notes-api', resource: 'https://notes.example.com/api', scope: 'notes:read notes:list' };
/** This account can log in, but its tokens are never exchanged. */
const barredAccount = 'barred-user';

/** The record of an access token that the provider has issued. */
export interface IssuedToken {
  token: string;
  grant: string;
  account: string;
  audience: string;
  scope: string;
}

const parameters = [
  'subject_token', 'subject_token_type', 'requested_token_type', 'actor_token', 'actor_token_type',
  'audience', 'resource', 'scope',
] as const;

type ExchangeRequest = Partial<Record<(typeof parameters)[number], string>>;

/** Returns the record of the subject token, or throws an OAuth error (RFC 8693 sections 2.1 and 2.2.2). */
function validateExchange(request: ExchangeRequest, issued: IssuedToken[]): IssuedToken {
  if (request.subject_token_type !== accessTokenType) throw new errors.InvalidRequest('wrong subject_token_type');
  if ((request.requested_token_type ?? accessTokenType) !== accessTokenType) throw new errors.InvalidRequest('wrong requested_token_type');
  if (request.actor_token !== undefined || request.actor_token_type !== undefined) throw new errors.InvalidRequest('no delegation');
  if (request.audience !== upstream.audience || request.resource !== upstream.resource) throw new errors.InvalidTarget();
  if (request.scope !== upstream.scope) throw new errors.InvalidScope('wrong scope', upstream.scope);

  const subject = issued.find(({ token, grant }) => token === request.subject_token && grant !== tokenExchange);
  if (subject === undefined || subject.account === barredAccount) throw new errors.InvalidRequest('unacceptable subject_token');
  return subject;
}

/** Registers the grant with a provider. Only the tokens in issued can be exchanged. */
export function addTokenExchange(provider: Provider, issued: IssuedToken[]): void {
  provider.registerGrantType<ExchangeRequest>(tokenExchange, async (ctx) => {
    const subject = validateExchange(ctx.oidc.params, issued);
    const token = new provider.AccessToken({
      client: ctx.oidc.client,
      accountId: subject.account,
      grantId: '',
      gty: tokenExchange,
      scope: upstream.scope,
      resourceServer: new provider.ResourceServer(upstream.resource, { ...upstream, accessTokenFormat: 'jwt' }),
    });
    ctx.oidc.entity('AccessToken', token);
    ctx.body = {
      access_token: await token.save(),
      issued_token_type: accessTokenType,
      token_type: 'Bearer',
      expires_in: token.expiration,
    };
  }, parameters);
}
