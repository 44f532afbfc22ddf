/** inotify, with the events that Node's `fs.watch` hides: opens, and the overflow of the queue. */
import fs from 'node:fs';
import { bind, check, lastError, stringSlot, watchReadable } from '../libc.js';
import { O_CLOEXEC } from './abi.js';

const init = bind('int inotify_init1(int)');
const addWatch = bind('int inotify_add_watch(int, const void *, uint32_t)');
const removeWatch = bind('int inotify_rm_watch(int, int)');
const read = bind('long read(int, void *, size_t)');

export const IN = {
  MODIFY: 0x2,
  ATTRIB: 0x4,
  CLOSE_WRITE: 0x8,
  OPEN: 0x20,
  MOVED_FROM: 0x40,
  MOVED_TO: 0x80,
  CREATE: 0x100,
  DELETE: 0x200,
  DELETE_SELF: 0x400,
  MOVE_SELF: 0x800,
  Q_OVERFLOW: 0x4000,
} as const;

const HEADER = 16;
const LONGEST = HEADER + 256;
/** After one batch of events, the next are left to gather for this long. */
const GATHER_MS = 20;
const slot = stringSlot();

/** `name` is empty where the event is about the watched thing itself. */
export type Listener = (watch: number, mask: number, name: string) => void;

export class Inotify {
  private readonly fd = check(init(fs.constants.O_NONBLOCK | O_CLOEXEC));
  private readonly buffer = Buffer.alloc(64 << 10);
  private poll?: { close(): void };
  private timer?: NodeJS.Timeout;

  /** `ready` runs when there are events to drain. */
  constructor(private readonly ready: () => void) {
    this.listen();
  }

  /** How many watches one user may have. */
  static limit(): number {
    return Number(fs.readFileSync('/proc/sys/fs/inotify/max_user_watches', 'latin1'));
  }

  /** Gives the watch's number, which is the same for as long as one file is watched. */
  add(path: string, mask: number): number | 'full' | undefined {
    const watch = addWatch(this.fd, slot(path), mask);
    return watch >= 0 ? watch : lastError() === 'ENOSPC' ? 'full' : undefined;
  }

  remove(watch: number): void {
    removeWatch(this.fd, watch);
  }

  /** Gives the listener every event so far. */
  drain(listener: Listener): void {
    const { buffer } = this;
    for (let length = Infinity; length > buffer.length - LONGEST;) {
      length = read(this.fd, buffer, buffer.length);
      for (let at = 0, size; at < length; at += HEADER + size) {
        size = buffer.readUInt32LE(at + 12);
        const name = size === 0 ? '' : buffer.toString('latin1', at + HEADER, buffer.indexOf(0, at + HEADER));
        listener(buffer.readInt32LE(at), buffer.readUInt32LE(at + 4), name);
      }
    }
  }

  close(): void {
    clearTimeout(this.timer);
    this.poll?.close();
    fs.closeSync(this.fd);
  }

  private listen(): void {
    const poll = watchReadable(this.fd, () => {
      poll.close();
      this.poll = undefined;
      this.timer = setTimeout(() => this.listen(), GATHER_MS).unref();
      this.ready();
    });
    poll.unref();
    this.poll = poll;
  }
}
