import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs, { type FileHandle } from 'node:fs/promises';
import os from 'node:os';
import path from 'node:path';
import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { CommandModule } from 'yargs';
import { UsageError } from '../server/options.js';
import { codeOf, messageOf } from '../vfs/errors.js';
import { ExitStatus } from './exit-status.js';

const CHUNK = 1 << 20;
const KEPT = 'so the file is unchanged';

async function openRewrite(file: string): Promise<FileHandle> {
  const view = `${await fs.realpath(file).catch(() => file)}@rewrite`;
  if (!(await fs.stat(file).catch(() => undefined))?.isFile())
    throw new Error(`${file} is not a regular file; name one that exists`);
  if (!(await fs.stat(view).catch(() => undefined)))
    throw new Error(
      `${file} is not on a livefs mount; protect its folder, or mount that with --source and use the path through the mount`,
    );
  // Views are never listed. A real file of that name would win, and be overwritten.
  if ((await fs.readdir(path.dirname(view)).catch((): string[] => [])).includes(path.basename(view)))
    throw new Error(`a real file named ${view} is in the way; rename it`);
  return fs.open(view, 'r+').catch((error: unknown) => {
    throw new Error(
      `cannot rewrite ${file}: ${codeOf(error) ?? messageOf(error)}; the mount's .livefs/self/errors may say why`,
    );
  });
}

async function* oldContent(handle: FileHandle): AsyncGenerator<Buffer> {
  for (let position = 0; ;) {
    const { buffer, bytesRead } = await handle.read(Buffer.allocUnsafe(CHUNK), 0, CHUNK, position);
    if (bytesRead === 0) return;
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

async function writeNewContent(handle: FileHandle, output: AsyncIterable<Buffer>): Promise<void> {
  let position = 0;
  for await (const chunk of output) {
    for (const end = position + chunk.length; position < end;)
      position += (await handle.write(chunk, chunk.length - (end - position), end - position, position)).bytesWritten;
  }
}

/** A command such as `head` may stop reading. A failure to read the file is another matter. */
async function feed(handle: FileHandle, input: Writable): Promise<void> {
  await pipeline(oldContent(handle), input).catch((error: unknown) => {
    if (!['EPIPE', 'ECONNRESET', 'ERR_STREAM_PREMATURE_CLOSE'].includes((error as { code?: string }).code ?? ''))
      throw error;
  });
}

async function filter(handle: FileHandle, command: string, args: string[]): Promise<void> {
  const child = spawn(command, args, { stdio: ['pipe', 'pipe', 'inherit'] });
  await once(child, 'spawn').catch((error: unknown) => {
    throw new ExitStatus(127, `cannot run ${command} (${codeOf(error) ?? messageOf(error)}), ${KEPT}`);
  });
  const ended = once(child, 'close') as Promise<[number | null, NodeJS.Signals | null]>;
  await Promise.all([feed(handle, child.stdin), writeNewContent(handle, child.stdout)]).catch((error: unknown) => {
    child.kill();
    throw new Error(`${messageOf(error)}, ${KEPT}`);
  });
  const [status, signal] = await ended;
  if (signal) throw new ExitStatus(128 + os.constants.signals[signal], `${command} was ended by ${signal}, ${KEPT}`);
  if (status !== 0) throw new ExitStatus(status ?? 1, `${command} exited with status ${status}, ${KEPT}`);
}

const quoted = (word: string) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`);

/** Without the `--`, the command's own flags would be taken for ours. */
function checkSeparator(words: string[]): void {
  const [file = '', next, ...rest] = words.slice(words.indexOf('rewrite') + 1);
  if (file.startsWith('-')) throw new UsageError(`rewrite has no option ${file}; name the file first`);
  if (next === undefined || next === '--') return;
  const corrected = [file, '--', next, ...rest].map(quoted).join(' ');
  throw new UsageError(`-- is missing between the file and the command; run: livefs rewrite ${corrected}`);
}

/** `words` is the whole command line. */
export const rewriteCommand = (words: string[]): CommandModule<object, { file: string }> => ({
  command: 'rewrite <file>',
  describe: 'filter a file through a command; commit only on exit 0',
  builder: (parser) =>
    parser
      .strict(false)
      .usage('$0 rewrite <file> -- <command...>')
      .positional('file', { type: 'string', demandOption: true, describe: 'a file on a livefs mount' })
      .example('$0 rewrite app.log -- grep -v DEBUG', 'lines appended meanwhile are kept'),
  async handler(args) {
    checkSeparator(words);
    const [command, ...rest] = (args['--'] as string[] | undefined) ?? [];
    if (!command) throw new UsageError('name the command after --, as in: livefs rewrite app.log -- grep -v DEBUG');
    const handle = await openRewrite(args.file);
    try {
      await filter(handle, command, rest);
      await handle.sync().catch((error: unknown) => {
        throw new Error(`the new content could not be committed: ${messageOf(error)}`);
      });
    } finally {
      await handle.close().catch(() => undefined);
    }
  },
});
