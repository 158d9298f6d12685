// This is a server on the TypeScript SDK 1.x. A client that initializes gets a session. Any other
// request without a session ID is served statelessly.
import { randomUUID } from 'node:crypto';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { createMcpExpressApp } from '@modelcontextprotocol/sdk/server/express.js';
import { McpServer, ResourceTemplate } from '@modelcontextprotocol/sdk/server/mcp.js';
import { StreamableHTTPServerTransport } from '@modelcontextprotocol/sdk/server/streamableHttp.js';
import { isInitializeRequest } from '@modelcontextprotocol/sdk/types.js';
import { listen, serveCommands } from './control.ts';
import * as catalog from './server-catalog.ts';

function newServer(): McpServer {
  const server = new McpServer({ name: 'interop', version: '1' });
  for (const name of catalog.tools) {
    server.registerTool(name, {}, (extra) => catalog.callTool(name, Object.entries(extra.requestInfo?.headers ?? {})));
  }
  for (const name of catalog.prompts) server.registerPrompt(name, {}, () => catalog.getPrompt(name));
  for (const uri of catalog.resources) server.registerResource(uri, uri, {}, catalog.readResource);
  for (const uri of catalog.templates) {
    server.registerResource(uri, new ResourceTemplate(uri, { list: undefined }), {}, catalog.readResource);
  }
  return server;
}

const sessions = new Map<string, StreamableHTTPServerTransport>();

/** Connects a new server for a request with no session ID. Only an initialize request starts a session. */
async function newTransport(body: unknown): Promise<StreamableHTTPServerTransport> {
  const transport: StreamableHTTPServerTransport = new StreamableHTTPServerTransport({
    sessionIdGenerator: isInitializeRequest(body) ? randomUUID : undefined,
    onsessioninitialized: (id) => void sessions.set(id, transport),
  });
  await newServer().connect(transport);
  return transport;
}

const app = createMcpExpressApp();
app.all('/mcp', async (req: IncomingMessage & { body?: unknown }, res: ServerResponse) => {
  const id = req.headers['mcp-session-id'];
  const transport = id === undefined ? await newTransport(req.body) : sessions.get(String(id));
  if (transport) await transport.handleRequest(req, res, req.body);
  else res.writeHead(404).end();
});

const address = await listen(createServer(app));
await serveCommands({ address: () => address, takeHandlerCalls: catalog.takeHandlerCalls, parsedUri: catalog.parsedUri });
