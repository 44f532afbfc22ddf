// A disk with a write cache that a power cut loses, served to QEMU by the NBD protocol on a Unix socket.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import net from 'node:net';

const BLOCK = 4096;
const OPTION = { exportName: 1 };
const COMMAND = { read: 0, write: 1, disconnect: 2, flush: 3 };
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const GREETING = Buffer.concat([Buffer.from('NBDMAGICIHAVEOPT'), hex('0003')]);
const CAN_FLUSH = hex('0005');

/** Gives a function that waits for exactly so many bytes. */
function readerOf(socket) {
  const chunks = socket[Symbol.asyncIterator]();
  let held = Buffer.alloc(0);
  return async (size) => {
    while (held.length < size) held = Buffer.concat([held, (await chunks.next()).value]);
    const bytes = held.subarray(0, size);
    held = held.subarray(size);
    return bytes;
  };
}

export class VolatileDisk {
  /** The blocks that were written since the last flush, in order. */
  #unflushed = [];
  /** All that were written since it was loaded. */
  #written = [];
  #socket;
  #onFlush;

  constructor(t, path) {
    this.url = `nbd+unix:///?socket=${path}`;
    // The connection breaks at each cut.
    const server = net.createServer((socket) => this.#serve(socket.on('error', () => {})).catch(() => {}));
    server.listen(path);
    t.teardown(() => server.close());
  }

  load(image) {
    [this.image, this.bytes, this.#written] = [image, fs.readFileSync(image), []];
  }

  /** Gives a function that takes the disk back to how it is now. */
  mark() {
    const count = this.#written.length;
    this.#unflushed = [];
    return () => {
      for (const { at, before } of this.#written.splice(count).reverse()) before.copy(this.bytes, at);
    };
  }

  saveAs(file) {
    execFileSync('cp', ['--sparse=always', this.image, file]);
    const fd = fs.openSync(file, 'r+');
    for (const { at, after } of this.#written) fs.writeSync(fd, this.bytes, at, after.length, at);
    fs.closeSync(fd);
  }

  /** Resolves when a flush is asked for, which is then never carried out. */
  stopAtFlush() {
    return new Promise((resolve) => (this.#onFlush = resolve));
  }

  /** Of the blocks that were not flushed, only those that `keeps` picks stay. Gives the number of the others. */
  cut(keeps) {
    this.#socket.destroy();
    const blocks = this.#unflushed;
    [this.#unflushed, this.#onFlush] = [[], undefined];
    for (const { at, before } of blocks.toReversed()) before.copy(this.bytes, at);
    const kept = blocks.filter(keeps);
    for (const { at, after } of kept) after.copy(this.bytes, at);
    return blocks.length - kept.length;
  }

  #write(offset, data) {
    for (let done = 0; done < data.length; done += BLOCK) {
      const [at, after] = [offset + done, data.subarray(done, done + BLOCK)];
      const block = { at, after, before: Buffer.from(this.bytes.subarray(at, at + after.length)) };
      for (const list of [this.#unflushed, this.#written]) list.push(block);
    }
    data.copy(this.bytes, offset);
  }

  async #negotiate(socket, take) {
    socket.write(GREETING);
    await take(4);
    for (;;) {
      const header = await take(16);
      await take(header.readUInt32BE(12));
      if (header.readUInt32BE(8) === OPTION.exportName) break;
      // "Unsupported", so that QEMU comes down to the simplest option.
      socket.write(Buffer.concat([hex('0003e889045565a9'), header.subarray(8, 12), hex('80000001 00000000')]));
    }
    socket.write(Buffer.concat([hex(this.bytes.length.toString(16).padStart(16, '0')), CAN_FLUSH]));
  }

  async #serve(socket) {
    const take = readerOf((this.#socket = socket));
    await this.#negotiate(socket, take);
    for (;;) {
      const header = await take(28);
      const command = header.readUInt16BE(6);
      const [offset, size] = [Number(header.readBigUInt64BE(16)), header.readUInt32BE(24)];
      const data = command === COMMAND.write ? await take(size) : undefined;
      if (socket.destroyed || command === COMMAND.disconnect) return;
      if (data) this.#write(offset, data);
      if (command === COMMAND.flush && this.#onFlush) return this.#onFlush();
      if (command === COMMAND.flush) this.#unflushed = [];
      const read = this.bytes.subarray(offset, command === COMMAND.read ? offset + size : offset);
      socket.write(Buffer.concat([hex('67446698 00000000'), header.subarray(8, 16), read]));
    }
  }
}
