// A user in headless Chromium, for the tests of mcp_login's pages. Each command has a profile of its own.
import { type BrowserContext, type BrowserContextOptions, chromium, type Page } from 'playwright-core';
import { obey, readSettings } from './peer.ts';

interface Settings {
  chromium: string;
  /** The loopback address that stands for each host name. No other name resolves. */
  hosts: Record<string, string>;
  /** What the clients' redirect URIs end in. */
  callbackPath: string;
  timeout: number;
}

const settings = readSettings<Settings>();
const rules = Object.entries(settings.hosts).map(([host, address]) => `MAP ${host} ${address}`);
const browser = await chromium.launch({
  executablePath: settings.chromium,
  timeout: settings.timeout,
  args: ['--disable-gpu', '--disable-quic', '--no-proxy-server', `--host-resolver-rules=${rules.join(', ')}, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`],
});

const allowButton = 'button[name=decision][value=allow]';

async function inProfile<Result>(work: (profile: BrowserContext) => Promise<Result>, options?: BrowserContextOptions): Promise<Result> {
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

async function signIn(page: Page, user: string): Promise<void> {
  await page.fill('input[name=login]', user);
  await page.click('button');
}

/** Returns the URL at which the browser is back at the client. */
async function arrival(page: Page): Promise<string> {
  await page.waitForURL((url) => url.pathname === settings.callbackPath);
  return page.url();
}

/** The client's page opens a pop-up, whose last page must still reach its opener. */
function popUp({ app, url }: { app: string; url: string }): Promise<string> {
  return inProfile(async (profile) => {
    const opener = await open(profile, app);
    const opened = opener.waitForEvent('popup');
    await opener.evaluate((address) => {
      addEventListener('message', (event) => { document.body.dataset.result = String(event.data); });
      window.open(address, 'login', 'popup,width=480,height=640');
    }, url);
    const page = await opened;
    await page.click(allowButton);
    await signIn(page, 'alice');
    await arrival(page);
    if (!await page.evaluate(() => window.opener !== null)) throw new Error('the pop-up has lost its opener');
    await page.evaluate(() => (window.opener as Window).postMessage(location.href, location.origin));
    return await opener.locator('body[data-result]').getAttribute('data-result') ?? '';
  });
}

/** Every tab takes each step before any takes the next, and they finish in the opposite order. */
function tabs(urls: string[]): Promise<string[]> {
  return inProfile(async (profile) => {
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
      results.unshift(await arrival(page));
    }
    return results;
  });
}

/** Decides with Tab and Enter alone, and with scripts off. */
function byKeyboard({ url, decision }: { url: string; decision: 'allow' | 'deny' }): Promise<string> {
  return inProfile(async (profile) => {
    const page = await open(profile, url);
    for (let presses = 0; await page.locator(`button[value=${decision}]:focus`).count() === 0; presses++) {
      if (presses === 10) throw new Error(`Tab does not reach ${decision}`);
      await page.keyboard.press('Tab');
    }
    await page.keyboard.press('Enter');
    if (decision === 'allow') await signIn(page, 'alice');
    return arrival(page);
  }, { javaScriptEnabled: false });
}

/** Reports whether a page of the app can show a form from url in a frame. */
function framed({ app, url }: { app: string; url: string }): Promise<boolean> {
  return inProfile(async (profile) => {
    const page = await open(profile, app);
    await page.evaluate((src) => new Promise((onload) => {
      document.body.append(Object.assign(document.createElement('iframe'), { src, onload }));
    }).then(() => undefined), url);
    const frame = page.mainFrame().childFrames()[0];
    if (frame === undefined) throw new Error('there is no frame');
    return await frame.locator('form').count() > 0;
  });
}

/** With the consent page open, a page of the app posts an exact copy of its form. Then the user allows for real. */
function postFrom({ app, url }: { app: string; url: string }): Promise<{ status: number; back: string }> {
  return inProfile(async (profile) => {
    const consent = await open(profile, url);
    const copy = await consent.$eval('form', (form) => ({ action: form.action, html: form.innerHTML }));
    const other = await open(profile, app);
    await other.evaluate(({ action, html }) => {
      document.body.append(Object.assign(document.createElement('form'), { method: 'post', action, innerHTML: html }));
    }, copy);
    const [answer] = await Promise.all([other.waitForResponse((response) => response.request().method() === 'POST'), other.click(allowButton)]);
    await consent.bringToFront();
    await consent.click(allowButton);
    await signIn(consent, 'alice');
    return { status: answer.status(), back: await arrival(consent) };
  });
}

interface View {
  url: string;
  /** If set, the page is the one at which this user's login stops. */
  user?: string;
  /** Screenshots go to files that begin with this. */
  prefix: string;
}

interface Look {
  scheme: 'light' | 'dark';
  width: number;
  /** By how many pixels the page is wider than the screen. */
  overflow: number;
  /** Of the text, from 0 to 255. */
  brightness: number;
}

/** Shows a page light and dark, wide and narrow. Complaints are the browser's about its policy, and requests for assets. */
function look({ url, user, prefix }: View): Promise<{ text: string; looks: Look[]; complaints: string[] }> {
  return inProfile(async (profile) => {
    const complaints: string[] = [];
    profile.on('console', (message) => {
      if (message.text().includes('Content Security Policy')) complaints.push(message.text());
    });
    profile.on('request', (request) => {
      if (!request.isNavigationRequest()) complaints.push(request.url());
    });
    const page = await open(profile, url);
    if (user) {
      await page.click(allowButton);
      await signIn(page, user);
      await page.waitForURL((at) => at.origin === new URL(url).origin);
    }
    const looks: Look[] = [];
    for (const scheme of ['light', 'dark'] as const) {
      for (const width of [1000, 360]) {
        await page.emulateMedia({ colorScheme: scheme });
        await page.setViewportSize({ width, height: 720 });
        await page.screenshot({ path: `${prefix}-${scheme}-${width}.png`, fullPage: true });
        looks.push({ scheme, width, ...await page.evaluate(() => ({
          overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
          brightness: Number(/\d+/.exec(getComputedStyle(document.querySelector('h1') ?? document.body).color)),
        })) });
      }
    }
    return { text: await page.innerText('body'), looks, complaints };
  });
}

await obey({ popUp, tabs, byKeyboard, framed, postFrom, look, close: () => browser.close() });
