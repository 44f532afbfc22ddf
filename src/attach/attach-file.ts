/** `self/.attach`, the way in. It needs nothing but the mount, so it works from any container that has that. */
import { constants } from 'node:fs';
import { ChangeCounter } from '../stats/change-counter.js';
import { SnapshotHandle, type Snapshots } from '../stats/snapshot-handle.js';
import { newAttr } from '../vfs/attr.js';
import { fail, Refusal } from '../vfs/errors.js';
import { reads, writes } from '../vfs/flags.js';
import { after, ensuring, interruptible } from '../vfs/later.js';
import { CACHE_NAME } from '../vfs/types.js';
import type { Attr, Caller, Handle, IoMode, Later, Transfer } from '../vfs/types.js';
import { Link, type Transport, type Peer } from './link.js';
import { PROTOCOL_VERSION } from './protocol.js';
import { LinkSocket, type HelloHandler } from './socket.js';

/** A read gives an empty line after this long. A thread that waits in one can keep its process from exiting. */
const LONGEST_READ_MS = 1000;
/** A longer write is cut short, so that its messages do not hold up others. */
const LONGEST_WRITE = 64 << 10;
const EMPTY_LINE = Buffer.from('\n');

export class AttachFile implements Snapshots {
  readonly caching = CACHE_NAME;
  readonly changes = new ChangeCounter();
  readonly handles = new Set<LinkHandle>();
  /** It listens only once somebody has asked for it. */
  socket?: LinkSocket;
  private readonly attr = newAttr(constants.S_IFREG | 0o666);

  constructor(
    private readonly location: string,
    readonly greet: HelloHandler,
    /** Throws if this caller cannot have a link through the file. */
    private readonly admit: (caller: Peer, others: readonly Peer[]) => void,
    private readonly onError: (error: Error) => void,
  ) {}

  path(): string {
    return this.location;
  }

  getattr(): Attr {
    return this.attr;
  }

  snapshot(caller: Caller): Buffer {
    this.socket ??= new LinkSocket(this.greet, this.onError);
    return Buffer.from(`${JSON.stringify({ version: PROTOCOL_VERSION, ...this.socket.offerTo(caller) })}\n`);
  }

  open(flags: number, caller: Caller): Later<Handle> {
    if (!writes(flags)) return new SnapshotHandle(this).opened(caller);
    if (!reads(flags)) throw new Refusal('EINVAL', this.location, 'a link must be opened to read and write');
    this.admit(
      caller,
      Array.from(this.handles, ({ peer }) => peer),
    );
    const { uid, gid, pid } = caller;
    return new LinkHandle(this, { uid, gid, pid });
  }
}

/** Offsets mean nothing. It is no `stream`, because those refuse pread, and read holds a lock that write needs too. */
class LinkHandle implements Handle, Transport {
  readonly io: IoMode = 'direct';
  readonly kind = 'file';
  unread = 0;
  private outgoing: Buffer[] = [];
  private ended = false;
  private wake?: () => void;
  private readonly link: Link;

  constructor(
    readonly node: AttachFile,
    readonly peer: Peer,
  ) {
    this.link = new Link(this, (hello, link) => node.greet(hello, link, peer));
    node.handles.add(this);
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return this.node.getattr();
  }

  send(text: string): void {
    const bytes = Buffer.from(text);
    this.outgoing.push(bytes);
    this.unread += bytes.length;
    this.wake?.();
  }

  end(): void {
    this.ended = true;
    this.wake?.();
  }

  read(size: number, _offset: number, { caller, paging }: Transfer): Later<Buffer> {
    if (paging) fail('EINVAL');
    if (this.unread > 0 || this.ended) return this.take(size);
    if (this.wake) throw new Refusal('EBUSY', this.path(), 'a link can have one read at a time');
    const woken = new Promise<void>((resolve) => (this.wake = resolve));
    const timer = setTimeout(() => this.wake?.(), LONGEST_READ_MS);
    const waited = ensuring(
      () => interruptible(woken, caller),
      () => (clearTimeout(timer), (this.wake = undefined)),
    );
    return after(waited, () => (this.unread > 0 || this.ended ? this.take(size) : EMPTY_LINE));
  }

  write(data: Buffer): number {
    if (this.ended) fail('EPIPE');
    if (data.equals(EMPTY_LINE)) this.wake?.();
    const piece = data.subarray(0, LONGEST_WRITE);
    this.link.feed(piece);
    return piece.length;
  }

  release(): void {
    this.node.handles.delete(this);
    this.link.close();
    this.end();
  }

  private take(size: number): Buffer {
    const all = this.outgoing.length === 1 ? (this.outgoing[0] ?? EMPTY_LINE) : Buffer.concat(this.outgoing);
    this.outgoing = all.length > size ? [all.subarray(size)] : [];
    this.unread = Math.max(all.length - size, 0);
    return all.subarray(0, size);
  }
}
