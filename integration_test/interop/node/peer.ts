// How a script talks to the Go test that started it. Settings come as JSON in the one argument.
// Commands come on stdin, a line each. Replies go to descriptor 3, since libraries print to stdout.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { AddressInfo, Server } from 'node:net';
import { createInterface } from 'node:readline';

export type Commands = Record<string, (argument: never) => unknown>;

export function readSettings<Settings>(): Settings {
  return JSON.parse(process.argv[2] ?? '{}') as Settings;
}

/** Listens on a free loopback port, and returns host:port. */
export async function listen(server: Server): Promise<string> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** Runs commands until stdin closes, so that a script never outlives its test. */
export async function obey(commands: Commands): Promise<never> {
  for await (const line of createInterface({ input: process.stdin })) {
    const { command, argument } = JSON.parse(line) as { command: string; argument: never };
    writeFileSync(3, `${JSON.stringify(await attempt(commands[command], argument))}\n`);
  }
  process.exit(0);
}

async function attempt(run: Commands[string] | undefined, argument: never): Promise<object> {
  if (run === undefined) return { error: 'no such command' };
  try {
    return { result: await run(argument) };
  } catch (error) {
    return { error: String(error) };
  }
}
