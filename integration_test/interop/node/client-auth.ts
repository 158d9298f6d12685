import type { OAuthClientInformationMixed, OAuthClientMetadata, OAuthDiscoveryState, OAuthTokens } from '@modelcontextprotocol/client';

type Store = Pick<Storage, 'getItem' | 'setItem'>;

/** Returns a stand-in for the browser's sessionStorage, for clients that run in Node. */
export function memoryStore(): Store {
  const items = new Map<string, string>();
  return { getItem: (key) => items.get(key) ?? null, setItem: (key, value) => void items.set(key, value) };
}

/**
 * The smallest OAuth client provider that both SDKs accept. It only stores what the SDK gives it,
 * and is configured with no issuer and no scope, so the SDK must discover both.
 */
export class StoredAuth {
  readonly redirectUrl: string;
  readonly clientMetadata: OAuthClientMetadata;
  readonly clientMetadataUrl: string | undefined;
  /** The authorization URL to which the SDK last wanted to send the user. */
  loginUrl: URL | undefined;
  readonly #store: Store;

  constructor(redirectUrl: string, store: Store, clientMetadataUrl?: string) {
    this.redirectUrl = redirectUrl;
    this.clientMetadataUrl = clientMetadataUrl;
    this.clientMetadata = {
      redirect_uris: [redirectUrl],
      grant_types: ['authorization_code', 'refresh_token'],
      token_endpoint_auth_method: 'none',
    };
    this.#store = store;
  }

  redirectToAuthorization(url: URL): void { this.loginUrl = url; }

  clientInformation(): OAuthClientInformationMixed | undefined { return this.#load('client'); }
  saveClientInformation(client: OAuthClientInformationMixed): void { this.#save('client', client); }

  tokens(): OAuthTokens | undefined { return this.#load('tokens'); }
  saveTokens(tokens: OAuthTokens): void { this.#save('tokens', tokens); }

  codeVerifier(): string { return this.#load('verifier') ?? ''; }
  saveCodeVerifier(verifier: string): void { this.#save('verifier', verifier); }

  discoveryState(): OAuthDiscoveryState | undefined { return this.#load('discovery'); }
  saveDiscoveryState(state: OAuthDiscoveryState): void { this.#save('discovery', state); }

  #load<Value>(key: string): Value | undefined {
    return (JSON.parse(this.#store.getItem(key) ?? 'null') as Value | null) ?? undefined;
  }

  #save(key: string, value: unknown): void {
    this.#store.setItem(key, JSON.stringify(value));
  }
}
