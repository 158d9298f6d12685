// This is a web application on the TypeScript SDK 2.x. It logs in by navigating to the issuer and
// back, and then posts a report of its requests to its own origin, where ../cors_test.go reads it.
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { StoredAuth } from './client-auth.ts';

const resource = new URL(document.body.dataset.resource ?? '');
const authProvider = new StoredAuth(`${location.origin}/`, sessionStorage);

/** Sends a request with no token, and returns the status and the challenge that the page can read. */
async function readChallenge(): Promise<string> {
  const response = await fetch(resource, { method: 'POST', headers: { 'Content-Type': 'application/json' }, body: '{}' });
  return `${response.status} ${response.headers.get('WWW-Authenticate')}`;
}

/** Finishes a login if the page's URL is a callback, and returns the result of whoami as JSON. */
async function callTool(): Promise<string> {
  const transport = new StreamableHTTPClientTransport(resource, { authProvider });
  const callback = new URLSearchParams(location.search);
  if (callback.size > 0) await transport.finishAuth(callback);
  const client = new Client({ name: 'interop', version: '1' });
  await client.connect(transport);
  const result = await client.callTool({ name: 'whoami', arguments: {} });
  // DELETE has a preflight of its own, and needs the session ID that the page had to read.
  await transport.terminateSession();
  return JSON.stringify(result);
}

/** Sends a POST that needs no preflight, so that only the server can stop it. Returns the response's type. */
async function postWithoutPreflight(): Promise<string> {
  return (await fetch(resource, { method: 'POST', mode: 'no-cors', body: '{}' })).type;
}

const report = {
  challenge: await readChallenge().catch(String),
  postWithoutPreflight: await postWithoutPreflight().catch(String),
  toolCall: await callTool().catch(String),
};
if (authProvider.loginUrl) {
  location.assign(authProvider.loginUrl);
} else {
  await fetch('/report', { method: 'POST', body: JSON.stringify(report) });
}
