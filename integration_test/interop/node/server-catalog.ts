// These are the tools, prompts and resources of both SDKs' servers. Every handler records its
// calls, so that a test can compare them with what the plugin evaluated.
import { posix } from 'node:path';

export const tools = ['search_docs', 'whoami', 'create_note', 'debug_dump'];
export const prompts = ['greeting', 'internal_notes'];
export const resources = ['db://main/users', 'db://main/salaries'];
export const templates = ['file:///{+path}', 'https://docs.example.com/{+path}'];

interface HandlerCall {
  method: string;
  /** The name or URI that the SDK gave the handler. */
  name: string;
  /** What a real handler would open for that name. */
  target: string;
}

const handlerCalls: HandlerCall[] = [];

/** Returns the recorded calls, and clears the record. */
export function takeHandlerCalls(): HandlerCall[] {
  return handlerCalls.splice(0);
}

interface Text {
  type: 'text';
  text: string;
}

/** Handles every tool as the Go sample server handles whoami: the result lists the identity headers. */
export function callTool(name: string, headers: Iterable<[string, unknown]>): { content: Text[] } {
  handlerCalls.push({ method: 'tools/call', name, target: name });
  const seen = new Map(headers);
  const lines = [...seen]
    .filter(([header]) => header.startsWith('x-auth-'))
    .map(([header, value]) => `${header.replace(/\b[a-z]/g, (first) => first.toUpperCase())}: ${value}`);
  lines.push(`Authorization: ${seen.has('authorization') ? 'present' : 'absent'}`);
  return { content: [{ type: 'text', text: lines.join('\n') }] };
}

/** Handles every prompt, with a message that has only the prompt's name. */
export function getPrompt(name: string): { messages: { role: 'user'; content: Text }[] } {
  handlerCalls.push({ method: 'prompts/get', name, target: name });
  return { messages: [{ role: 'user', content: { type: 'text', text: name } }] };
}

/** Resolves the URI as a handler that serves files would, but opens nothing. */
export function readResource(uri: URL): { contents: { uri: string; text: string }[] } {
  const target = `${uri.protocol}//${uri.host}${posix.normalize(decodeURIComponent(uri.pathname))}`;
  handlerCalls.push({ method: 'resources/read', name: uri.href, target });
  return { contents: [{ uri: uri.href, text: target }] };
}

/** Returns a URI as the SDKs normalize it, or unchanged if they can't parse it. */
export function parsedUri(uri: string): string {
  return URL.parse(uri)?.href ?? uri;
}
