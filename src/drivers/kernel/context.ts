import type { FuseDevice } from '../../sys/linux/fuse-device.js';
import type { Activity } from '../../vfs/activity.js';
import { checkpoint, recorded } from '../../vfs/checkpoint.js';
import { isFile, typeOf } from '../../vfs/flags.js';
import type { Entry, Later, Node } from '../../vfs/types.js';
import type { DriverSettings } from '../driver.js';
import { Backing } from './backing.js';
import { Buffers } from './buffers.js';
import { Caches } from './caches/index.js';
import { Cursors } from './cursors.js';
import { KernelInodes } from './inodes.js';
import { OpenFiles } from './open-files.js';
import type { Operation } from './protocol.js';
import { Redirects } from './redirects.js';
import type { Request } from './request.js';
import { Truncations } from './truncations.js';
import type { Watchers } from './watchers.js';
import { Wire, type Message } from './wire.js';

export type Device = Pick<FuseDevice, keyof FuseDevice>;

/** A handler sends its own reply. If it throws, the session sends the error. */
export type Handlers = Partial<Record<Operation, (request: Request) => Later<void>>>;

/**
 * A server that is killed between a commit and its answer leaves that answer in its buffer, for the next to send.
 * So a request has either changed nothing in the checkpoint, or is not carried out again.
 */
export class LastAnswer {
  @recorded private accessor unique = 0;

  constructor(private readonly context: Context) {}

  toRecord() {
    const { files, cursors, backing } = this.context;
    return ['answer', this.unique, files.lastFh, cursors.lastFh, backing.lastId] as const;
  }

  commit(unique: number): void {
    this.unique = unique;
    checkpoint.commit();
  }
}

/** What the handlers of one mount share. */
export class Context {
  readonly wire: Wire;
  readonly inodes: KernelInodes;
  readonly backing: Backing;
  readonly files: OpenFiles;
  readonly caches: Caches;
  readonly redirects = new Redirects(({ handle, to }) => this.files.abandon(handle, to));
  readonly cursors = new Cursors();
  readonly truncations = new Truncations();
  readonly buffers = new Buffers();
  readonly lastAnswer = new LastAnswer(this);
  /** What INIT settled, for as long as the mount lasts. */
  @recorded accessor agreed = { minor: 0, features: 0n };
  /** The pids of this server's helper and of those before it, which may still have a call under way. */
  @recorded accessor helpers: number[] = [];
  stopped = false;

  constructor(
    device: Device,
    root: Node,
    readonly activity: Activity,
    readonly watchers: Watchers,
    readonly settings: DriverSettings,
    /** Whether a request that waits may hold the lock of a folder. */
    isLocked: (folder: number) => boolean,
  ) {
    this.wire = new Wire(device, this.buffers.forAnswers, (unique) => this.lastAnswer.commit(unique));
    this.inodes = new KernelInodes(root);
    this.backing = new Backing(device);
    this.files = new OpenFiles(this.inodes, this.backing, this.wire, watchers, activity);
    this.caches = new Caches(this, settings, isLocked);
  }

  toRecord() {
    const { buffers, agreed, backing, helpers } = this;
    return ['connection', { buffers: buffers.fd, agreed, noPassthrough: backing.off, helpers }] as const;
  }

  node(request: Request): Node {
    return this.inodes.get(request.nodeId).subject();
  }

  reply(request: Request, message = this.wire.begin()): void {
    this.wire.reply(request.unique, message);
  }

  /** Writes an entry, and counts the lookup that the kernel will later forget. */
  putEntry(
    message: Message,
    { nodeId: parent, pid }: Request,
    name: string,
    { node, attr }: Entry,
    inode = this.inodes.main(node),
    caching = node.caching,
  ): Message {
    // A later server that counts too few lets go of a closed file early at worst, and the kernel then looks it up again.
    const isRepeat = inode.lookups++ > 0 && inode.parent === parent && inode.name === name && isFile(attr.mode);
    inode.parent = parent;
    inode.name = name;
    inode.type = typeOf(attr.mode);
    if (!isRepeat) checkpoint.changed(inode);
    const times = this.caches.forEntry(parent, name, inode, attr, caching);
    const lifetime = inode.attrLifetime(times);
    // What the kernel may keep must be expired at an open even if this thread is the only one that was told.
    const told = inode.told(inode.attrForLookup(attr), lifetime === 0 ? pid : 0);
    return message.entry(inode.id, told, times.name, lifetime);
  }

  replyEntry(request: Request, name: string, entry: Entry): void {
    this.reply(request, this.putEntry(this.wire.begin(), request, name, entry));
  }
}
