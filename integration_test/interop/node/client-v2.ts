// The client of the TypeScript SDK 2.x.
import { Client, DpopSession, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { memoryStore, StoredAuth } from './client-auth.ts';
import { clientCommands, type ClientSettings } from './client-commands.ts';
import { readSettings, serveCommands } from './control.ts';

const settings = readSettings<ClientSettings>();
const dpop = settings.dpop ? await DpopSession.create() : undefined;
const authProvider = Object.assign(new StoredAuth(settings.redirect, memoryStore(), settings.document), dpop && { dpop: () => dpop });
let client: Client;
let transport: StreamableHTTPClientTransport;

await serveCommands(clientCommands(authProvider, {
  async connect() {
    const mode = settings.version === '2026-07-28' ? 'auto' : 'legacy';
    client = new Client({ name: 'interop', version: '1' }, { versionNegotiation: { mode } });
    transport = new StreamableHTTPClientTransport(new URL(settings.url), { authProvider });
    await client.connect(transport);
    return transport.protocolVersion;
  },
  call: (name) => client.callTool({ name, arguments: {} }),
  list: () => client.listTools(),
  finishLogin: (callback) => transport.finishAuth(callback),
}));
