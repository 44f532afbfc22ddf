/** Reaching a mount: through its socket where that is within reach, and otherwise through its file. */
import fs from 'node:fs';
import net from 'node:net';
import { Writable } from 'node:stream';
import { promisify } from 'node:util';
import { ATTACH_FILE, type Offer } from '../attach/protocol.js';
import { STATS_FOLDER } from '../stats/paths.js';
import { attempt, codeOf, messageOf } from '../vfs/errors.js';

const [readFile, open] = [promisify(fs.readFile), promisify(fs.open)];
const READ_SIZE = 64 << 10;

export interface Channel {
  /** It emits `close` when the link has ended. */
  readonly out: Writable;
  readonly ticket?: string;
}

/** `chunk` is good only during the call. */
type Receiver = (chunk: Buffer) => void;

async function findOffer(mountpoint: string): Promise<{ file: string; offer: Offer }> {
  for (const top of [`${mountpoint}/${STATS_FOLDER}`, mountpoint]) {
    const file = `${top}/self/${ATTACH_FILE}`;
    try {
      return { file, offer: JSON.parse(await readFile(file, 'utf8')) as Offer };
    } catch (error) {
      if (codeOf(error) === 'EACCES') throw new Error('this user may not use it; mount it with --allow-other');
      if (codeOf(error) !== 'ENOENT') throw error;
    }
  }
  throw new Error('livefs is not mounted there');
}

function overSocket(address: string, receive: Receiver): Promise<Writable | undefined> {
  const buffer = Buffer.allocUnsafeSlow(READ_SIZE);
  const callback = (size: number) => (receive(buffer.subarray(0, size)), true);
  return new Promise((resolve) => {
    const socket = net.connect({ path: address.replace(/^@/, '\0'), onread: { buffer, callback } });
    socket.once('connect', () => resolve(socket)).on('error', () => resolve(undefined));
  });
}

/**
 * A thread of the pool waits in a read. The calls give an offset, because those without one take
 * turns on the descriptor's own, and a write would wait for that read.
 */
function overFile(fd: number, receive: Receiver): Writable {
  const buffer = Buffer.allocUnsafeSlow(READ_SIZE);
  let calls = 0;
  // Node waits for its pool before it exits, and an empty line ends the read.
  const endRead = () => void attempt(() => fs.writeSync(fd, '\n', 0));
  const finished = () => {
    if (--calls > 0 || !out.destroyed) return;
    process.off('exit', endRead);
    fs.close(fd, () => undefined);
  };
  const write = (data: Buffer, done: (error?: Error | null) => void) => {
    calls++;
    fs.write(fd, data, 0, data.length, 0, (error, count) => {
      if (error || count === data.length || out.destroyed) done(error);
      else write(data.subarray(count), done);
      finished();
    });
  };
  const read = () => {
    calls++;
    fs.read(fd, buffer, 0, buffer.length, 0, (error, size) => {
      if (error || size === 0) out.destroy();
      if (!out.destroyed) receive(buffer.subarray(0, size));
      if (!out.destroyed) read();
      finished();
    });
  };
  const out = new Writable({
    writev: (pieces, done) => write(Buffer.concat(pieces.map(({ chunk }) => chunk as Buffer)), done),
  });
  process.on('exit', endRead);
  read();
  return out.on('error', () => undefined);
}

export async function connect(mountpoint: string, receive: Receiver): Promise<Channel> {
  const { file, offer } = await findOffer(mountpoint);
  const network = attempt(() => fs.readlinkSync('/proc/self/ns/net'));
  const socket = offer.socket && offer.network === network ? await overSocket(offer.socket, receive) : undefined;
  if (socket) return { out: socket, ticket: offer.ticket };
  const fd = await open(file, 'r+').catch((error: unknown) => {
    const why = codeOf(error) === 'EROFS' ? 'it is mounted read-only' : `${messageOf(error)}; see self/errors`;
    throw new Error(`its socket is out of reach, and its file cannot be used: ${why}`);
  });
  return { out: overFile(fd, receive) };
}
