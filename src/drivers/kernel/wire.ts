/** Writing replies and notifications. */
import { errnoOfCode, type ErrorCode } from '../../sys/errno.js';
import type { FuseDevice } from '../../sys/linux/fuse-device.js';
import { routes } from '../../sys/routes.js';
import { toTimespec } from '../../sys/time.js';
import { checkpoint } from '../../vfs/checkpoint.js';
import type { Attr } from '../../vfs/types.js';
import { ENTRY_OUT, EXPIRE_ONLY, INTERRUPT_BIT, NOTIFY, OUT_HEADER, STATX } from './protocol.js';

/** Up to this size, copying data behind the header is cheaper than a vectored write. */
const COPY_LIMIT = 16384;
const BLOCK_SIZE = 4096;

/** A message under construction. It is built and sent in one step, so one buffer serves them all. */
export class Message {
  length = OUT_HEADER;
  private readonly view: DataView;

  constructor(readonly bytes: Buffer) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  u16(value: number): this {
    this.view.setUint16(this.length, value, true);
    this.length += 2;
    return this;
  }

  u32(value: number): this {
    this.view.setUint32(this.length, value, true);
    this.length += 4;
    return this;
  }

  u64(value: number): this {
    return this.u32(value >>> 0).u32(Math.floor(value / 2 ** 32));
  }

  big(value: bigint): this {
    this.view.setBigUint64(this.length, value, true);
    this.length += 8;
    return this;
  }

  /** What `u64` leaves out of a time in seconds. */
  nanos(seconds: number): this {
    return this.u32((seconds % 1) * 1e9);
  }

  zeros(count: number): this {
    this.bytes.fill(0, this.length, (this.length += count));
    return this;
  }

  text(name: string): this {
    this.length += this.bytes.write(name, this.length, 'latin1');
    return this;
  }

  attr(attr: Attr): this {
    const [atime, mtime, ctime] = [toTimespec(attr.atime), toTimespec(attr.mtime), toTimespec(attr.ctime)];
    this.big(attr.ino).u64(attr.size).u64(attr.blocks);
    this.big(atime[0]).big(mtime[0]).big(ctime[0]).u32(atime[1]).u32(mtime[1]).u32(ctime[1]);
    return this.u32(attr.mode).u32(attr.nlink).u32(attr.uid).u32(attr.gid).u32(attr.rdev).u32(BLOCK_SIZE).u32(0);
  }

  entry(id: number, attr: Attr, nameSeconds = 0, attrSeconds = 0): this {
    return this.u64(id).u64(0).u64(nameSeconds).u64(attrSeconds).nanos(nameSeconds).nanos(attrSeconds).attr(attr);
  }

  /** An entry that says that there is no such name. */
  noEntry(seconds: number): this {
    return this.zeros(16)
      .u64(seconds)
      .zeros(ENTRY_OUT - 24);
  }

  attrOut(attr: Attr, seconds: number): this {
    return this.u64(seconds).nanos(seconds).u32(0).attr(attr);
  }

  /** The answer to STATX, which has room for a birth time. */
  statxOut(attr: Attr, birth: bigint | undefined, seconds: number): this {
    this.u64(seconds).nanos(seconds).zeros(20);
    this.u32(STATX.BASIC | (birth ? STATX.BTIME : 0))
      .u32(BLOCK_SIZE)
      .u64(0);
    this.u32(attr.nlink).u32(attr.uid).u32(attr.gid).u32(attr.mode);
    this.big(attr.ino).u64(attr.size).u64(attr.blocks).u64(0);
    for (const [whole, nanoseconds] of [attr.atime, birth ?? 0n, attr.ctime, attr.mtime].map(toTimespec))
      this.big(whole).u32(nanoseconds).u32(0);
    const { rdev } = attr;
    return this.u32((rdev >>> 8) & 0xfff)
      .u32((rdev & 0xff) | ((rdev >>> 12) & 0xfff00))
      .zeros(120);
  }

  opened({ fh, flags, backingId }: { fh: number; flags: number; backingId: number }): this {
    return this.u64(fh).u32(flags).u32(backingId);
  }

  seal(unique: number, code: number, extra = 0): this {
    const length = this.length;
    this.length = 0;
    this.u32(length + extra)
      .u32(code)
      .u64(unique);
    this.length = length;
    return this;
  }
}

export class Wire {
  private readonly message: Message;

  /** `answering` runs before the answer that lies in `buffer` is sent, if the checkpoint has changes. */
  constructor(
    private readonly device: Pick<
      FuseDevice,
      'send' | 'reaches' | 'sendParts' | 'sendFrom' | 'sendOffThread' | 'sendOffProcess'
    >,
    buffer: Buffer,
    private readonly answering: (unique: number) => void,
  ) {
    this.message = new Message(buffer);
  }

  begin(): Message {
    this.message.length = OUT_HEADER;
    return this.message;
  }

  reply(unique: number, message: Message): void {
    this.answer(message, unique, 0);
  }

  replyData(unique: number, data: Buffer): void {
    const message = this.begin();
    if (data.length > COPY_LIMIT && !checkpoint.hasChanges) {
      this.device.sendParts([message.seal(unique, 0, data.length).bytes.subarray(0, OUT_HEADER), data]);
    } else {
      message.length += data.copy(message.bytes, OUT_HEADER);
      this.reply(unique, message);
    }
  }

  /** Answers with bytes that are straight from a file, unless it gives false. */
  replyFrom(unique: number, fd: number, offset: number, size: number): boolean {
    if (size <= COPY_LIMIT || checkpoint.hasChanges || routes.has(fd)) return false;
    return this.device.sendFrom(this.begin().seal(unique, 0, size).bytes.subarray(0, OUT_HEADER), fd, offset, size);
  }

  replyError(unique: number, code: ErrorCode): void {
    this.answer(this.begin(), unique, -errnoOfCode(code));
  }

  /** Whether a request was read and still waits for its answer. An answer to its interrupt changes nothing. */
  isPending(unique: number): boolean {
    return this.device.reaches(this.begin().seal(unique + INTERRUPT_BIT, 0).bytes, OUT_HEADER);
  }

  /** If the request's caller has had a signal, the kernel says so once more. */
  repeatInterrupt(unique: number): void {
    this.send(this.begin().seal(unique + INTERRUPT_BIT, -errnoOfCode('EAGAIN')));
  }

  wakePoll(pollHandle: bigint): void {
    this.send(this.begin().big(pollHandle).seal(0, NOTIFY.POLL));
  }

  /** With a negative offset the kernel leaves the pages alone, and so takes no lock. */
  expireAttr(id: number): void {
    this.send(this.begin().u64(id).big(-1n).u64(0).seal(0, NOTIFY.INVAL_INODE));
  }

  /** Has the kernel look them up again at their next use. It waits for the lock of each folder. */
  expireNames(names: readonly { folder: number; name: string }[]): Promise<void> {
    const messages = names.map(({ folder, name }) => {
      const message = this.begin().u64(folder).u32(name.length).u32(EXPIRE_ONLY).text(name).zeros(1);
      return Buffer.from(message.seal(0, NOTIFY.INVAL_ENTRY).bytes.subarray(0, message.length));
    });
    return this.device.sendOffProcess(messages);
  }

  /** Raises the inode's size by storing its last byte. No read of the inode may be under way. */
  growTo(id: number, size: number): void {
    this.send(
      this.begin()
        .u64(id)
        .u64(size - 1)
        .u32(1)
        .u32(0)
        .zeros(1)
        .seal(0, NOTIFY.STORE),
    );
  }

  /** Writes back the inode's dirty pages, and drops them all, from the one that holds the byte `from` on. */
  dropPages(id: number, from = 0): Promise<void> {
    const message = this.begin().u64(id).u64(from).u64(0).seal(0, NOTIFY.INVAL_INODE);
    return this.device.sendOffThread(message.bytes.subarray(0, message.length));
  }

  private answer(message: Message, unique: number, code: number): void {
    message.seal(unique, code);
    if (checkpoint.hasChanges) this.answering(unique);
    this.send(message);
  }

  private send(message: Message): void {
    this.device.send(message.bytes, message.length);
  }
}
