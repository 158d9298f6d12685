// This script plays a user in headless Chromium, for the tests of mcp_login's pages. Each command
// runs in a new browser profile.
import { type BrowserContext, type BrowserContextOptions, chromium, type Page } from 'playwright-core';
import { readSettings, serveCommands } from './control.ts';

interface Settings {
  /** The path of the Chromium program. */
  chromium: string;
  /** The loopback address that stands for each host name. No other name resolves. */
  hosts: Record<string, string>;
  /** The path of every client's redirect URI. */
  callbackPath: string;
  /** The time limit for each step, in milliseconds. */
  timeout: number;
}

const settings = readSettings<Settings>();
const rules = Object.entries(settings.hosts).map(([host, address]) => `MAP ${host} ${address}`);
const browser = await chromium.launch({
  executablePath: settings.chromium,
  timeout: settings.timeout,
  args: [
    '--disable-gpu',
    '--disable-quic',
    '--no-proxy-server',
    `--host-resolver-rules=${rules.join(', ')}, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`,
  ],
});

const allowButton = 'button[name=decision][value=allow]';

/** Runs work in a browser profile with no cookies, and discards the profile afterwards. */
async function inNewProfile<Result>(
  work: (profile: BrowserContext) => Promise<Result>,
  options?: BrowserContextOptions,
): Promise<Result> {
  const profile = await browser.newContext({ ignoreHTTPSErrors: true, ...options });
  profile.setDefaultTimeout(settings.timeout);
  try {
    return await work(profile);
  } finally {
    await profile.close();
  }
}

async function open(profile: BrowserContext, url: string): Promise<Page> {
  const page = await profile.newPage();
  await page.goto(url);
  return page;
}

/** Submits the mock identity provider's sign-in form as user. */
async function signIn(page: Page, user: string): Promise<void> {
  await page.fill('input[name=login]', user);
  await page.click('button');
}

/** Waits until the page has been redirected to the client, and returns that callback URL. */
async function waitForCallback(page: Page): Promise<string> {
  await page.waitForURL((url) => url.pathname === settings.callbackPath);
  return page.url();
}

/**
 * Logs in through a pop-up that the client's page at app opens. The pop-up's last page must still
 * be able to reach its opener. Returns the callback URL, as the opener received it.
 */
function logInWithPopUp({ app, url }: { app: string; url: string }): Promise<string> {
  return inNewProfile(async (profile) => {
    const opener = await open(profile, app);
    const opened = opener.waitForEvent('popup');
    await opener.evaluate((address) => {
      addEventListener('message', (event) => { document.body.dataset.result = String(event.data); });
      window.open(address, 'login', 'popup,width=480,height=640');
    }, url);
    const page = await opened;
    await page.click(allowButton);
    await signIn(page, 'alice');
    await waitForCallback(page);
    if (!await page.evaluate(() => window.opener !== null)) throw new Error('the pop-up has lost its opener');
    await page.evaluate(() => (window.opener as Window).postMessage(location.href, location.origin));
    return await opener.locator('body[data-result]').getAttribute('data-result') ?? '';
  });
}

/**
 * Logs in at each authorization URL in a tab of its own. Every tab takes a step before any takes
 * the next, and they finish in the opposite order. Returns the callback URLs, in the order of urls.
 */
function logInWithTabs(urls: string[]): Promise<string[]> {
  return inNewProfile(async (profile) => {
    const pages: Page[] = [];
    for (const url of urls) pages.push(await open(profile, url));
    for (const page of pages) {
      await page.bringToFront();
      await page.click(allowButton);
      await page.waitForSelector('input[name=login]');
    }
    const results: string[] = [];
    for (const page of pages.toReversed()) {
      await page.bringToFront();
      await signIn(page, 'alice');
      results.unshift(await waitForCallback(page));
    }
    return results;
  });
}

/** Allows or denies on the consent page with only Tab and Enter, and no JavaScript. Returns the callback URL. */
function decideByKeyboard({ url, decision }: { url: string; decision: 'allow' | 'deny' }): Promise<string> {
  return inNewProfile(async (profile) => {
    const page = await open(profile, url);
    for (let presses = 0; await page.locator(`button[value=${decision}]:focus`).count() === 0; presses++) {
      if (presses === 10) throw new Error(`Tab does not reach ${decision}`);
      await page.keyboard.press('Tab');
    }
    await page.keyboard.press('Enter');
    if (decision === 'allow') await signIn(page, 'alice');
    return waitForCallback(page);
  }, { javaScriptEnabled: false });
}

/** Reports whether a page of the app can show a form from url in a frame. */
function canFrame({ app, url }: { app: string; url: string }): Promise<boolean> {
  return inNewProfile(async (profile) => {
    const page = await open(profile, app);
    await page.evaluate((src) => new Promise((onload) => {
      document.body.append(Object.assign(document.createElement('iframe'), { src, onload }));
    }).then(() => undefined), url);
    const frame = page.mainFrame().childFrames()[0];
    if (frame === undefined) throw new Error('there is no frame');
    return await frame.locator('form').count() > 0;
  });
}

/**
 * Opens the consent page, and has a page of the app post an exact copy of its form. The user then
 * allows on the real page. Returns the status that the copy got, and the real login's callback URL.
 */
function postCopiedConsentForm({ app, url }: { app: string; url: string }): Promise<{ status: number; callbackUrl: string }> {
  return inNewProfile(async (profile) => {
    const consent = await open(profile, url);
    const copy = await consent.$eval('form', (form) => ({ action: form.action, html: form.innerHTML }));
    const other = await open(profile, app);
    await other.evaluate(({ action, html }) => {
      document.body.append(Object.assign(document.createElement('form'), { method: 'post', action, innerHTML: html }));
    }, copy);
    const [copyResponse] = await Promise.all([
      other.waitForResponse((response) => response.request().method() === 'POST'),
      other.click(allowButton),
    ]);
    await consent.bringToFront();
    await consent.click(allowButton);
    await signIn(consent, 'alice');
    return { status: copyResponse.status(), callbackUrl: await waitForCallback(consent) };
  });
}

interface PageToInspect {
  url: string;
  /** If set, the page is the one at which this user's login stops. */
  user?: string;
  /** The screenshots are saved in files whose paths begin with this prefix. */
  prefix: string;
}

/** What was measured of a page in one colour scheme and at one width. */
interface Rendering {
  scheme: 'light' | 'dark';
  width: number;
  /** By how many pixels the page is wider than the screen. */
  overflow: number;
  /** The red component of the heading's colour, from 0 to 255, which tells light text from dark. */
  brightness: number;
}

/**
 * Renders a page light and dark, wide and narrow. The violations are the browser's messages about
 * the Content Security Policy, and the URLs of any assets that the page requested.
 */
function inspectPage({ url, user, prefix }: PageToInspect): Promise<{ text: string; renderings: Rendering[]; violations: string[] }> {
  return inNewProfile(async (profile) => {
    const violations: string[] = [];
    profile.on('console', (message) => {
      if (message.text().includes('Content Security Policy')) violations.push(message.text());
    });
    profile.on('request', (request) => {
      if (!request.isNavigationRequest()) violations.push(request.url());
    });
    const page = await open(profile, url);
    if (user) {
      await page.click(allowButton);
      await signIn(page, user);
      await page.waitForURL((at) => at.origin === new URL(url).origin);
    }
    const renderings: Rendering[] = [];
    for (const scheme of ['light', 'dark'] as const) {
      for (const width of [1000, 360]) {
        await page.emulateMedia({ colorScheme: scheme });
        await page.setViewportSize({ width, height: 720 });
        await page.screenshot({ path: `${prefix}-${scheme}-${width}.png`, fullPage: true });
        renderings.push({ scheme, width, ...await page.evaluate(() => ({
          overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
          brightness: Number(/\d+/.exec(getComputedStyle(document.querySelector('h1') ?? document.body).color)),
        })) });
      }
    }
    return { text: await page.innerText('body'), renderings, violations };
  });
}

await serveCommands({
  logInWithPopUp,
  logInWithTabs,
  decideByKeyboard,
  canFrame,
  postCopiedConsentForm,
  inspectPage,
  close: () => browser.close(),
});
