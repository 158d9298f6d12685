// This is a server on the TypeScript SDK 2.x, with the SDK's defaults and with the checks of Host and
// Origin that the SDK advises on loopback.
import { createServer } from 'node:http';
import { localhostHostValidation, localhostOriginValidation, toNodeHandler } from '@modelcontextprotocol/node';
import { createMcpHandler, type McpRequestContext, McpServer, ResourceTemplate } from '@modelcontextprotocol/server';
import { listen, serveCommands } from './control.ts';
import * as catalog from './server-catalog.ts';

function newServer({ requestInfo }: McpRequestContext): McpServer {
  const server = new McpServer({ name: 'interop', version: '1' });
  for (const name of catalog.tools) server.registerTool(name, {}, () => catalog.callTool(name, requestInfo?.headers ?? []));
  for (const name of catalog.prompts) server.registerPrompt(name, {}, () => catalog.getPrompt(name));
  for (const uri of catalog.resources) server.registerResource(uri, uri, {}, catalog.readResource);
  for (const uri of catalog.templates) {
    server.registerResource(uri, new ResourceTemplate(uri, { list: undefined }), {}, catalog.readResource);
  }
  return server;
}

const guards = [localhostHostValidation(), localhostOriginValidation()];
const handle = toNodeHandler(createMcpHandler(newServer));

const address = await listen(createServer((req, res) => {
  if (guards.every((passes) => passes(req, res))) void handle(req, res);
}));
await serveCommands({ address: () => address, takeHandlerCalls: catalog.takeHandlerCalls, parsedUri: catalog.parsedUri });
