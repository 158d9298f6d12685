// What both SDKs' servers offer, and a record of what they were made to do.
import { posix } from 'node:path';

export const tools = ['search_docs', 'whoami', 'create_note', 'debug_dump'];
export const prompts = ['greeting', 'internal_notes'];
export const resources = ['db://main/users', 'db://main/salaries'];
export const templates = ['file:///{+path}', 'https://docs.example.com/{+path}'];

interface Act {
  method: string;
  /** The name or URI that the SDK gave the handler. */
  name: string;
  /** What a handler would open for it. */
  target: string;
}

const acts: Act[] = [];

/** Returns the acts since the last call. */
export function takeActs(): Act[] {
  return acts.splice(0);
}

interface Text {
  type: 'text';
  text: string;
}

/** Every tool answers as the Go sample server's whoami does. */
export function callTool(name: string, headers: Iterable<[string, unknown]>): { content: Text[] } {
  acts.push({ method: 'tools/call', name, target: name });
  const seen = new Map(headers);
  const lines = [...seen]
    .filter(([header]) => header.startsWith('x-auth-'))
    .map(([header, value]) => `${header.replace(/\b[a-z]/g, (first) => first.toUpperCase())}: ${value}`);
  lines.push(`Authorization: ${seen.has('authorization') ? 'present' : 'absent'}`);
  return { content: [{ type: 'text', text: lines.join('\n') }] };
}

export function getPrompt(name: string): { messages: { role: 'user'; content: Text }[] } {
  acts.push({ method: 'prompts/get', name, target: name });
  return { messages: [{ role: 'user', content: { type: 'text', text: name } }] };
}

/** Resolves the URI as a handler that serves files would, but opens nothing. */
export function readResource(uri: URL): { contents: { uri: string; text: string }[] } {
  const target = `${uri.protocol}//${uri.host}${posix.normalize(decodeURIComponent(uri.pathname))}`;
  acts.push({ method: 'resources/read', name: uri.href, target });
  return { contents: [{ uri: uri.href, text: target }] };
}

/** The URI that the SDKs make of a string, or the string if they make none. */
export function parsedUri(uri: string): string {
  return URL.parse(uri)?.href ?? uri;
}
