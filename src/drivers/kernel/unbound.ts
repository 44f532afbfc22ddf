/**
 * Inodes and handles that the kernel has from an earlier server, and that left no record of their own: generated
 * files, publications, views. Each is found again by its name when it is first used, and not before, since that
 * may run a command or need a program that has yet to attach again. Open publications cannot wait, or they would
 * miss a rename or a removal.
 */
import { constants } from 'node:fs';
import { newAttr, withSize } from '../../vfs/attr.js';
import { callerFor } from '../../vfs/callers.js';
import { fail, messageOf, Refusal } from '../../vfs/errors.js';
import { typeOf, writes } from '../../vfs/flags.js';
import { CACHE_NOTHING, type Caller, type Entry, type Handle, type IoMode, type Node } from '../../vfs/types.js';
import type { Context } from './context.js';
import type { KernelInode } from './inode.js';
import type { Description, OpenFile } from './open-file.js';
import { opcodes } from './protocol.js';
import type { Request } from './request.js';

const { O_CREAT, O_EXCL, S_IFREG } = constants;
/** These name a second inode at the start of their body. */
const WITH_TWO = opcodes('rename', 'rename2', 'link');

const stale = () => fail('ESTALE');
export const MISSING: Node = { caching: CACHE_NOTHING, getattr: stale, lookup: stale, open: stale, opendir: stale };

/** Stands for a handle until it is open again, and for good if it cannot be. */
export class Absent implements Handle {
  readonly node = MISSING;
  readonly io: IoMode;
  passthrough?: boolean;
  reason = 'what it had open could not be taken over';

  constructor(private readonly state?: Description & { readonly progress: unknown }) {
    this.io = state?.io ?? 'direct';
  }

  path = () => this.state?.path ?? '';
  progress = () => this.state?.progress;
  attr = () => withSize(newAttr(this.state?.mode ?? S_IFREG), this.state?.size ?? 0);
  read = () => this.refuse();
  write = () => this.refuse();
  fsync = () => this.refuse();
  release = () => undefined;
  /** Set for one whose writes are lost. */
  flush?: () => void;

  refuse(): never {
    throw new Refusal('EIO', this.path(), `it was open during a restart, and ${this.reason}`);
  }
}

const keyOf = (parent: number, name: string) => `${parent}/${name}`;

export class Unbound {
  /** Those that need anything, with their handles that are to be opened again. */
  private readonly waiting = new Map<number, OpenFile[]>();
  private readonly byName = new Map<string, KernelInode[]>();
  private readonly underWay = new Map<number, Promise<void>>();

  constructor(
    private readonly context: Context,
    private readonly root: Node,
  ) {}

  addInode(inode: KernelInode): void {
    const key = keyOf(inode.parent, inode.name);
    this.waiting.set(inode.id, []);
    this.byName.set(key, [...(this.byName.get(key) ?? []), inode]);
  }

  addFile(file: OpenFile): void {
    this.waiting.set(file.inode.id, [...(this.waiting.get(file.inode.id) ?? []), file]);
  }

  /** A lookup must give the inode that the kernel has, or someone's working folder would count as deleted. */
  found(parent: number, name: string, { node, attr }: Entry): void {
    if (this.byName.size === 0) return;
    const key = keyOf(parent, name);
    const { inodes } = this.context;
    for (const inode of this.byName.get(key) ?? [])
      if (inode.node === MISSING && !inode.handles && inode.type === typeOf(attr.mode) && inodes.find(inode.id))
        inodes.bind(inode, node);
    this.byName.delete(key);
  }

  async reopenMovable(): Promise<void> {
    for (const [id, files] of this.waiting) {
      if (!files.some(({ description }) => description?.standing !== undefined)) continue;
      for (const file of files.splice(0)) await this.reopen(file);
      if (this.context.inodes.find(id)?.node !== MISSING) this.waiting.delete(id);
    }
  }

  /** What a request has to wait for. What cannot be found stays stale. */
  bindFor(request: Request): Promise<unknown> | undefined {
    if (this.waiting.size === 0) return undefined;
    const ids = [request.nodeId, ...(WITH_TWO.has(request.opcode) ? [request.u64(0)] : [])];
    if (!ids.some((id) => this.waiting.has(id))) return undefined;
    request.copyBody();
    return Promise.all(ids.map((id) => this.bind(id, request)));
  }

  private bind(id: number, caller: Caller): Promise<void> {
    const [inode, files] = [this.context.inodes.find(id), this.waiting.get(id)];
    if (!inode || !files) return Promise.resolve();
    const work = async () => {
      for (const file of files.splice(0)) await this.reopen(file);
      if (inode.node === MISSING) await this.lookUp(inode, callerFor(caller)).catch(() => undefined);
      if (inode.node !== MISSING) this.waiting.delete(id);
    };
    const binding = this.underWay.get(id) ?? work().finally(() => this.underWay.delete(id));
    this.underWay.set(id, binding);
    return binding;
  }

  private async lookUp(inode: KernelInode, caller: Caller): Promise<void> {
    const { inodes } = this.context;
    await this.bind(inode.parent, caller);
    const entry = await inodes.get(inode.parent).node.lookup?.(inode.name, caller);
    if (entry && inode.node === MISSING && inode.type === typeOf(entry.attr.mode)) inodes.bind(inode, entry.node);
  }

  private async reopen(file: OpenFile): Promise<void> {
    const { inodes, activity } = this.context;
    const { handle: absent, inode, record, description, gid = 0 } = file;
    if (!description || !(absent instanceof Absent)) return;
    const opener = callerFor({ ...record, gid });
    let handle: Handle | undefined;
    try {
      const progress = absent.progress();
      if (progress === undefined && writes(record.flags)) throw new Error('its writer has to open it again');
      handle = await this.openPath(description, record.flags, opener);
      if (progress !== undefined && handle.resume) await handle.resume(progress);
      else if (!isUnchanged(handle, description)) throw new Error('it has changed since');
    } catch (error) {
      if (handle) activity.close(handle, true);
      absent.reason = messageOf(error);
      if (writes(record.flags)) absent.flush = () => absent.refuse();
      return;
    }
    activity.handles.delete(absent);
    activity.handles.set(handle, record);
    inode.handles?.delete(absent);
    inode.handles?.add((file.handle = handle));
    if (inode.node === MISSING) inodes.bind(inode, handle.node);
    file.checkStanding();
  }

  private async openPath({ path, standing }: Description, flags: number, opener: Caller): Promise<Handle> {
    const names = path.split('/');
    const name = names.pop() ?? '';
    let folder = this.root;
    while (names.length > 0 && (standing === undefined || !folder.reopen))
      folder = (await folder.lookup?.(names.shift() ?? '', opener))?.node ?? fail('ENOENT');
    const again = flags & ~(O_CREAT | O_EXCL);
    if (standing !== undefined && folder.reopen)
      return folder.reopen([...names, name].join('/'), standing, again, opener);
    const { node } = (await folder.lookup?.(name, opener)) ?? fail('ENOENT');
    return node.open?.(again, opener) ?? fail('EACCES');
  }
}

/** Half of one content must not be followed by half of another. */
function isUnchanged(handle: Handle, { size, mtime, io }: Description): boolean {
  const attr = handle.attr();
  return handle.io === io && attr.size === size && attr.mtime === mtime;
}
