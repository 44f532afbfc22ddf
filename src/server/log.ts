import { destination, pino, type Logger } from 'pino';
import { messageOf } from '../vfs/errors.js';
import { printable, printableJson } from '../vfs/names.js';
import type { Settings } from './options.js';

/** A reader who stops reading must not stop the filesystem: past this much, lines are dropped. */
const BACKLOG = 1 << 20;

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
    sink = destination(
      logFile === undefined
        ? { dest: 2, sync: false, maxLength: BACKLOG }
        : { dest: logFile, sync: true, maxLength: BACKLOG },
    );
  } catch (error) {
    throw new Error(`cannot open the log file: ${messageOf(error)}; name one in a folder that you can write to`);
  }
  // Nor may a full disk or a closed pipe.
  sink.on('error', () => undefined);
  return pino(
    options,
    logFile === undefined && process.stderr.isTTY ? { write: (line) => sink.write(forPeople(line)) } : sink,
  );
}
