// The client of the TypeScript SDK 1.x.
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { memoryStore, StoredAuth } from './client-auth.ts';
import { clientCommands, type ClientSettings } from './client-commands.ts';
import { readSettings, serveCommands } from './control.ts';

const settings = readSettings<ClientSettings>();
const authProvider = new StoredAuth(settings.redirect, memoryStore(), settings.document);
let client: Client;
let transport: StreamableHTTPClientTransport;

await serveCommands(clientCommands(authProvider, {
  async connect() {
    client = new Client({ name: 'interop', version: '1' });
    transport = new StreamableHTTPClientTransport(new URL(settings.url), { authProvider });
    await client.connect(transport);
    return transport.protocolVersion;
  },
  call: (name) => client.callTool({ name, arguments: {} }),
  list: () => client.listTools(),
  finishLogin: (callback) => transport.finishAuth(callback.get('code') ?? ''),
}));
