// These are the commands that a test can send to either SDK's client. The test plays the browser.
import type { StoredAuth } from './client-auth.ts';
import type { Commands } from './control.ts';

export interface ClientSettings {
  /** The MCP server's URL. */
  url: string;
  /** The client's redirect URI. */
  redirect: string;
  /** The URL of the client's ID metadata document. Without a document, the client registers. */
  document?: string;
  /** The revision of MCP to use. The SDK 1.x ignores this setting. */
  version?: string;
  /** Whether to use DPoP. The SDK 1.x ignores this setting. */
  dpop?: boolean;
}

/** The operations that each SDK's script implements. */
interface Driver {
  /** Returns the protocol version in use. */
  connect(): Promise<string | undefined>;
  call(name: string): Promise<unknown>;
  list(): Promise<{ tools: { name: string }[] }>;
  finishLogin(callback: URLSearchParams): Promise<void>;
}

/** A command's result, or the authorization URL at which the user must log in first. */
type Outcome = { value: unknown } | { login: string };

/** Returns the commands for one SDK's client. */
export function clientCommands(auth: StoredAuth, driver: Driver): Commands {
  // Both SDKs fail the request that needs a login, and leave it to the application to send it again.
  async function resultOrLoginUrl(work: Promise<unknown>): Promise<Outcome> {
    try {
      return { value: await work };
    } catch (error) {
      if (auth.loginUrl === undefined) throw error;
      return { login: auth.loginUrl.href };
    }
  }
  return {
    connect: () => resultOrLoginUrl(driver.connect()),
    call: (name: string) => resultOrLoginUrl(driver.call(name)),
    list: () => resultOrLoginUrl(driver.list().then(({ tools }) => tools.map(({ name }) => name).sort().join(' '))),
    finishLogin: (query: string) => {
      auth.loginUrl = undefined;
      return driver.finishLogin(new URLSearchParams(query));
    },
  };
}
