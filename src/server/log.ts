import { once, type EventEmitter } from 'node:events';
import { destination, pino, type Logger } from 'pino';
import { messageOf } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import { printable, printableJson } from '../vfs/names.js';
import type { Settings } from './options.js';

/** A reader who stops reading must not stop the filesystem: past this much, lines are dropped. */
const BACKLOG = 1 << 20;
const LAST_LINES_MS = 1000;

let writing: EventEmitter | undefined;

function forPeople(line: string): string {
  const { level, time, msg, err, ...rest } = JSON.parse(line) as {
    level: number;
    time: number;
    msg: string;
    err?: { stack: string };
    [field: string]: unknown;
  };
  const fields = Object.entries(rest)
    .filter(([name]) => name !== 'pid' && name !== 'name')
    .map(([name, value]) => ` ${name}=${JSON.stringify(value)}`);
  const heading = `${new Date(time).toTimeString().slice(0, 8)} ${(pino.levels.labels[level] ?? '').padEnd(5)} ${msg}${fields.join('')}`;
  return [heading, ...(err?.stack.split('\n') ?? [])].map((text) => `${printable(text)}\n`).join('');
}

export function createLog({ logFile, logLevel }: Settings, defaultLevel: string): Logger {
  const options = {
    name: 'livefs',
    level: logLevel ?? defaultLevel,
    base: { pid: process.pid },
    hooks: { streamWrite: printableJson },
  };
  let sink: ReturnType<typeof destination>;
  try {
    sink = destination({ dest: logFile ?? 2, sync: logFile !== undefined, maxLength: BACKLOG });
  } catch (error) {
    throw new Error(`cannot open the log file: ${messageOf(error)}; name one in a folder that you can write to`);
  }
  // Nor may a full disk or a closed pipe.
  for (const event of ['error', 'drain']) sink.on(event, () => (writing = undefined));
  const isForPeople = logFile === undefined && process.stderr.isTTY;
  const write = (line: string) => {
    if (logFile === undefined) writing = sink;
    sink.write(isForPeople ? forPeople(line) : line);
  };
  return pino(options, { write });
}

/** Call it before the process ends abruptly, since another thread writes the lines to standard error. */
export async function logWritten(): Promise<void> {
  const written = writing && once(writing, 'drain').catch(() => undefined);
  await within(LAST_LINES_MS, written, () => undefined);
}
