// This is the protocol by which a Go test controls a script; ../script_test.go has the other end.
// The script's only argument is its settings, as JSON. Each line on stdin is a JSON command. The
// responses go to file descriptor 3, because libraries print to stdout.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { AddressInfo, Server } from 'node:net';
import { createInterface } from 'node:readline';

const responseDescriptor = 3;

/** A script's commands by name. Each gets the test's argument, and its result is sent back as JSON. */
export type Commands = Record<string, (argument: never) => unknown>;

/** Returns the settings that the test passed to the script. */
export function readSettings<Settings>(): Settings {
  return JSON.parse(process.argv[2] ?? '{}') as Settings;
}

/** Listens on a free loopback port, and returns host:port. */
export async function listen(server: Server): Promise<string> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** Runs commands until stdin closes, so that a script never outlives its test. */
export async function serveCommands(commands: Commands): Promise<never> {
  for await (const line of createInterface({ input: process.stdin })) {
    const { command, argument } = JSON.parse(line) as { command: string; argument: never };
    const response = await runCommand(commands[command], argument);
    writeFileSync(responseDescriptor, `${JSON.stringify(response)}\n`);
  }
  process.exit(0);
}

/** Returns the response to a command: its result, or the error that it threw. */
async function runCommand(run: Commands[string] | undefined, argument: never): Promise<object> {
  if (run === undefined) return { error: 'no such command' };
  try {
    return { result: await run(argument) };
  } catch (error) {
    return { error: String(error) };
  }
}
