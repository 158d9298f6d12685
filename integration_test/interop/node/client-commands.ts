// What the test can ask of either SDK's client. The test plays the user's browser.
import type { StoredAuth } from './client-auth.ts';
import type { Commands } from './peer.ts';

export interface ClientSettings {
  url: string;
  redirect: string;
  /** The URL of its client ID metadata document, if it has one. */
  document?: string;
  /** For 2.x only. */
  version?: string;
  dpop?: boolean;
}

interface Driver {
  /** Returns the protocol version in use. */
  connect(): Promise<string | undefined>;
  call(name: string): Promise<unknown>;
  list(): Promise<{ tools: { name: string }[] }>;
  finishLogin(callback: URLSearchParams): Promise<void>;
}

type Outcome = { value: unknown } | { login: string };

export function clientCommands(auth: StoredAuth, driver: Driver): Commands {
  // Both SDKs fail the request that needs a login, and leave it to the application to send it again.
  async function orLogin(work: Promise<unknown>): Promise<Outcome> {
    try {
      return { value: await work };
    } catch (error) {
      if (auth.loginUrl === undefined) throw error;
      return { login: auth.loginUrl.href };
    }
  }
  return {
    connect: () => orLogin(driver.connect()),
    call: (name: string) => orLogin(driver.call(name)),
    list: () => orLogin(driver.list().then(({ tools }) => tools.map(({ name }) => name).sort().join(' '))),
    finishLogin: (query: string) => {
      auth.loginUrl = undefined;
      return driver.finishLogin(new URLSearchParams(query));
    },
  };
}
