// A web application on the TypeScript SDK 2.x. It logs in by navigating, and posts what it saw to its own origin.
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { StoredAuth } from './client-auth.ts';

const resource = new URL(document.body.dataset.resource ?? '');
const authProvider = new StoredAuth(`${location.origin}/`, sessionStorage);

async function readChallenge(): Promise<string> {
  const response = await fetch(resource, { method: 'POST', headers: { 'Content-Type': 'application/json' }, body: '{}' });
  return `${response.status} ${response.headers.get('WWW-Authenticate')}`;
}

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

// A browser sends this with no preflight, so only the server can stop it.
async function postBlindly(): Promise<string> {
  return (await fetch(resource, { method: 'POST', mode: 'no-cors', body: '{}' })).type;
}

const report = {
  challenge: await readChallenge().catch(String),
  blindPost: await postBlindly().catch(String),
  call: await callTool().catch(String),
};
if (authProvider.loginUrl) {
  location.assign(authProvider.loginUrl);
} else {
  await fetch('/report', { method: 'POST', body: JSON.stringify(report) });
}
