/** Making deleted folders again. Each gets its own mode and times only once its files are back. */
import type { Creation, MetadataChange } from '../../change/change.js';
import type { Inode } from '../../source/inode.js';
import type { Permissions } from '../../source/permissions.js';
import { attempt, codeOf } from '../../vfs/errors.js';
import { recovering } from '../../vfs/later.js';
import { splitPath } from '../../vfs/names.js';
import type { Later } from '../../vfs/types.js';
import type { Facts, Version } from '../version.js';
import type { CallersTree } from './tree.js';

const ACL = 'system.posix_acl_access';

export interface Maker {
  readonly tree: CallersTree;
  create(path: string, what: Creation): Promise<Inode>;
  set(inode: Inode, set: MetadataChange['set']): Later<void>;
}

/** What the caller may not set, such as another owner, stays as it is. */
async function setEach(maker: Maker, inode: Inode, sets: MetadataChange['set'][]): Promise<void> {
  for (const set of sets)
    await recovering(
      () => maker.set(inode, set),
      (error) => (codeOf(error) ? undefined : Promise.reject(error as Error)),
    );
}

/** For a symlink or a folder. */
export function setOwnership(
  maker: Maker,
  inode: Inode,
  { file, xattrs = {} }: Pick<Facts, 'file' | 'xattrs'>,
): Promise<void> {
  const [{ uid, gid }, inherited] = inode.source.at(
    inode,
    (ref, stat) => [stat, attempt(() => ref.listxattr()) ?? []] as const,
  );
  return setEach(maker, inode, [
    ...(gid === file.gid ? [] : [{ attr: { gid: file.gid } }]),
    ...(uid === file.uid ? [] : [{ attr: { uid: file.uid } }]),
    ...inherited
      .filter((xattr) => xattr.startsWith('system.') && !(xattr in xattrs))
      .map((xattr) => ({ xattr, flags: 0 })),
    ...Object.entries(xattrs).map(([xattr, value]) => ({ xattr, value: Buffer.from(value, 'base64'), flags: 0 })),
  ]);
}

export function setTimes(maker: Maker, inode: Inode, { mtime, atime = mtime }: Facts): Promise<void> {
  return setEach(maker, inode, [{ attr: { atime: BigInt(atime), mtime: BigInt(mtime) } }]);
}

export class Folders {
  private readonly unfinished = new Map<Inode, { readonly mode: number; readonly times?: Facts }>();

  constructor(
    private readonly maker: Maker,
    private readonly recordOf: (path: string) => Version | undefined,
  ) {}

  /** Makes the folders above a file, from their records. Where those are gone, the file's own says who could enter. */
  async makeAbove(path: string, file: Facts, up = 0): Promise<void> {
    const [folder] = splitPath(path);
    if (this.maker.tree.folder(folder)) return;
    await this.makeAbove(folder, file, up + 1);
    const closed: Permissions | undefined = file.folders.find((each) => (each.up ?? up) === up);
    const xattrs = closed?.acl === undefined ? undefined : { [ACL]: closed.acl };
    await this.make(folder, this.recordOf(folder)?.facts ?? { file: closed ?? { ...file.file, mode: 0o755 }, xattrs });
  }

  /** It may be there already, as after an undo that was cut short. */
  async restore(path: string, facts: Facts): Promise<void> {
    await this.makeAbove(path, facts);
    await this.make(path, facts, facts);
  }

  async finish(): Promise<void> {
    for (const [inode, { mode, times }] of [...this.unfinished].reverse()) {
      await this.maker.tree.pause();
      if ((mode & 0o700) !== 0o700) await setEach(this.maker, inode, [{ attr: { mode } }]);
      if (times) await setTimes(this.maker, inode, times);
    }
    this.unfinished.clear();
  }

  private async make(path: string, facts: Pick<Facts, 'file' | 'xattrs'>, times?: Facts): Promise<void> {
    const { maker } = this;
    const { mode } = facts.file;
    const inode =
      maker.tree.folder(path) ?? (await maker.create(path, { type: 'folder', mode: { mode: 0o700, umask: 0 } }));
    await setOwnership(maker, inode, facts);
    await setEach(maker, inode, [{ attr: { mode: mode | 0o700 } }]);
    this.unfinished.set(inode, { mode, times });
  }
}
