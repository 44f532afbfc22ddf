/** /dev/fuse: mounting it, talking through it, and giving it backing files for kernel passthrough. */
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { SystemError } from '../errno.js';
import { repoint } from '../io.js';
import { bind, check, lastError, watchReadable } from '../libc.js';
import type { MountFlags } from '../mount-flags.js';
import { findFusermount } from '../mounts.js';
import { receiveDescriptors, socketPair } from './descriptors.js';
import { helper } from './helper.js';
import { NotifierProcess } from './notifier-process.js';
import { Splicer } from './splicer.js';
import { WriterThread } from './writer-thread.js';

const read = bind('long read(int, void *, size_t)');
const write = bind('long write(int, const void *, size_t)');
const ioctl = bind('int ioctl(int, unsigned long, const void *)');
const fcntl = bind('int fcntl(int, int, int)');
const umount = bind('int umount2(const char *, int)');
const mount = bind('int mount(const char *, const char *, const char *, unsigned long, const char *)');

const [MS_RDONLY, MS_NOSUID, MS_NODEV] = [1, 2, 4];
const [MNT_FORCE, UMOUNT_NOFOLLOW] = [1, 8];
const F_SETFL = 4;
const [BACKING_OPEN, BACKING_CLOSE] = [0x4010e501, 0x4004e502];

export interface MountRequest {
  readonly mountpoint: string;
  /** What the mount table shows as the device. */
  readonly label: string;
  readonly allowOther: boolean;
  readonly readOnly: boolean;
  readonly flags: MountFlags;
  /** Otherwise the limit is in pages, whose size varies. */
  readonly maxRead: number;
}

/** Once other users come in, the kernel checks their rights too, since it answers many calls from its cache. */
const commonOptions = ({ allowOther, maxRead }: MountRequest) => [
  `max_read=${maxRead}`,
  ...(allowOther ? ['allow_other', 'default_permissions'] : []),
];

function mountDirectly(request: MountRequest): number | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const fd = fs.openSync('/dev/fuse', 'r+');
  const options = [
    `fd=${fd}`,
    'rootmode=40000',
    'user_id=0',
    `group_id=${process.getegid?.() ?? 0}`,
    ...commonOptions(request),
  ];
  const flags = MS_NOSUID | MS_NODEV | (request.readOnly ? MS_RDONLY : 0) | request.flags.bits;
  if (mount(request.label, request.mountpoint, 'fuse.livefs', flags, options.join()) === 0) return fd;
  const error = new SystemError(lastError());
  fs.closeSync(fd);
  throw error;
}

function mountWithHelper(request: MountRequest): number {
  const fusermount = findFusermount();
  if (!fusermount) throw new Error('fusermount3 is not installed');
  const label = request.label.replace(/[\\,]/g, '\\$&');
  const options = [`fsname=${label}`, 'subtype=livefs', request.readOnly ? 'ro' : 'rw', ...commonOptions(request)];
  options.push(...request.flags.words);
  const [ours, theirs] = socketPair();
  try {
    const { status, stderr, error } = spawnSync(fusermount, ['-o', options.join(), '--', request.mountpoint], {
      stdio: ['ignore', 'ignore', 'pipe', theirs],
      env: { ...process.env, _FUSE_COMMFD: '3' },
      encoding: 'utf8',
      timeout: 10_000,
    });
    if (status !== 0) throw error ?? new Error(stderr.trim());
    const [fd] = receiveDescriptors(ours);
    if (fd === undefined) throw new Error('fusermount sent no descriptor');
    return fd;
  } finally {
    fs.closeSync(ours);
    fs.closeSync(theirs);
  }
}

/** A notification that waits for an answer keeps the device open, whoever closes it. `mountId` ends in the device's number. */
export function abortConnection(mountpoint: string, mountId: string): void {
  if (umount(mountpoint, MNT_FORCE | UMOUNT_NOFOLLOW) === 0 || lastError() === 'EBUSY') return;
  try {
    fs.writeFileSync(`/sys/fs/fuse/connections/${mountId.slice(mountId.indexOf(':') + 1)}/abort`, '1', { flag: 'r+' });
  } catch {
    // Without root, that is the only way, and it is not everywhere.
  }
}

const argument = Buffer.alloc(16);

/** Both ioctls take an int, and zeros after it. */
function ioctlArgument(value: number): Buffer {
  argument.writeInt32LE(value);
  return argument;
}

export class FuseDevice {
  /** Sends what `sendOffThread` is given from another process, unless it gives false. */
  relay?: (message: Buffer) => boolean | Promise<boolean>;
  private watcher?: { close(): void };
  private readonly thread: WriterThread;
  private readonly notifier: NotifierProcess;
  private readonly splicer = new Splicer();

  constructor(public fd: number) {
    this.thread = new WriterThread(fd);
    this.notifier = new NotifierProcess(fd);
  }

  static mount(request: MountRequest): FuseDevice {
    const fd = mountDirectly(request) ?? mountWithHelper(request);
    check(fcntl(fd, F_SETFL, fs.constants.O_NONBLOCK));
    return new FuseDevice(fd);
  }

  onReadable(ready: () => void): void {
    this.watcher = watchReadable(this.fd, ready);
  }

  /** Reads one request, and gives its length; 0 when none waits, -1 once the mount is gone. */
  receive(into: Buffer): number {
    const length = read(this.fd, into, into.length);
    if (length >= 0) return length;
    return ['ENODEV', 'ECONNABORTED', 'EBADF'].includes(lastError()) ? -1 : 0;
  }

  /** False when the kernel no longer wants the message, or rejects it. */
  send(message: Buffer, length: number): boolean {
    return write(this.fd, message, length) >= 0;
  }

  /** Like `send`, and tells whether the kernel knows the request that the message is about. */
  reaches(message: Buffer, length: number): boolean {
    return this.send(message, length) || lastError() !== 'ENOENT';
  }

  sendParts(parts: Buffer[]): boolean {
    try {
      fs.writevSync(this.fd, parts);
      return true;
    } catch {
      return false;
    }
  }

  /** Sends part of a file behind a header. False if that could take long, gains nothing, or the file is shorter. */
  sendFrom(header: Buffer, fd: number, offset: number, size: number): boolean {
    return this.splicer.send(this.fd, header, fd, offset, size);
  }

  /** For notifications that take a kernel lock, whose holder may be waiting for this thread's answer. */
  async sendOffThread(message: Buffer): Promise<void> {
    const own = Buffer.from(message);
    const relayed = this.relay !== undefined && (await this.relay(own));
    if (!relayed && this.fd >= 0) await this.thread.write(own);
  }

  /** For those that take a folder's lock, which requests hold far more often than any other. */
  async sendOffProcess(messages: Buffer[]): Promise<void> {
    const all = Buffer.concat(messages);
    if (await this.relay?.(all)) return;
    const sent = this.fd >= 0 && !helper.isKept && (await this.notifier.send(messages));
    if (!sent && this.fd >= 0) await this.thread.write(all);
  }

  openBacking(fd: number): number {
    return check(ioctl(this.fd, BACKING_OPEN, ioctlArgument(fd)));
  }

  closeBacking(id: number): void {
    ioctl(this.fd, BACKING_CLOSE, ioctlArgument(id));
  }

  /** Ends the connection: whoever still waits for an answer gets an error. */
  close(): void {
    if (this.fd < 0) return;
    this.watcher?.close();
    this.notifier.close();
    // A notification that is still in line must not reach whatever would get this number next.
    const nowhere = fs.openSync('/dev/null', 'w');
    repoint(this.fd, nowhere);
    fs.closeSync(nowhere);
    this.fd = -1;
  }
}
