/** The files in `f@history/`. */
import { constants } from 'node:fs';
import { readChecked } from '../history/damage.js';
import { bytesInMemory } from '../history/stored-version.js';
import { rowOf } from '../history/undo/protocol.js';
import type { Facts, Version } from '../history/version.js';
import { pathOf, type Link } from '../source/inode.js';
import { now, withSize } from '../vfs/attr.js';
import { fail } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { after, interruptible, resuming } from '../vfs/later.js';
import type { Attr, Caller, Handle, Later } from '../vfs/types.js';
import { READ_ONLY, View } from './view-node.js';
import type { OpenBytes, Viewable } from './viewable.js';

/** It describes the versions. It is not listed, so that `f@history/*` is the versions alone. */
export const INDEX = 'index.json';

const LARGEST_READ = 1 << 20;
let scratch: Buffer | undefined;
/** A large version is read for its checksum at most once in this time, however many of its lines are asked for. */
const CHECKED_MS = 10_000;

/** The index is served as a version that only the user who asked for it can read. */
export function indexOf(versions: [number, Version][], { uid, gid, pid }: Caller): Version {
  const bytes = Buffer.from(
    `${JSON.stringify(
      versions.map(([number, version]) => rowOf(version, number)),
      null,
      2,
    )}\n`,
  );
  const rights = { file: { uid, gid, mode: 0o400 }, folders: [] };
  const own = { size: bytes.length, mtime: String(now()), uid, pid, command: '' };
  const facts: Facts = { event: 'open', unfinished: false, ...own, ...rights };
  return { time: Date.now() * 1000, kind: 'file', facts, open: () => bytesInMemory(bytes) };
}

export class VersionFile implements Viewable {
  private soundUntil = 0;

  constructor(
    private readonly link: Link,
    /** The file as it is now or was last, whose owner and permissions the kernel goes by. */
    private readonly present: Pick<Viewable, 'attr' | 'getxattr'>,
    readonly label: string,
    readonly version: Version,
    private readonly check: (caller: Caller) => void,
  ) {}

  path(): string {
    return `${pathOf(this.link)}@history/${this.label}`;
  }

  name(): string {
    return this.link.name;
  }

  attr(): Attr {
    const { time, facts } = this.version;
    const mtime = BigInt(facts.mtime);
    return withSize({ ...this.present.attr(), atime: mtime, mtime, ctime: BigInt(time) * 1000n }, facts.size);
  }

  open(_flags: number, caller: Caller): Later<OpenBytes> {
    this.check(caller);
    const checked = performance.now() < this.soundUntil ? undefined : readChecked(this.version, this.path());
    if (checked) void checked.then(() => (this.soundUntil = performance.now() + CHECKED_MS), Boolean);
    return resuming(interruptible(checked, caller), () => this.peek(caller), caller);
  }

  peek(caller: Caller): OpenBytes {
    const { version } = this;
    this.check(caller);
    return { ...version.open(), size: version.facts.size, identity: version };
  }

  access(mask: number, caller: Caller): void {
    if (mask & constants.W_OK) fail('EACCES');
    this.check(caller);
  }

  getxattr(name: string, caller: Caller): Buffer | undefined {
    return this.present.getxattr(name, caller);
  }
}

export class WholeFile extends View {
  constructor(private readonly file: VersionFile) {
    super(file, '', READ_ONLY);
    Object.assign(this.base, this.attrWithSize(file.version.facts.size));
  }

  open(flags: number, caller: Caller): Later<Handle> {
    if (writes(flags)) fail('EACCES');
    return after(this.file.open(flags, caller), (bytes) => ({
      node: this,
      io: 'private',
      path: () => this.path(),
      attr: () => this.base,
      read: (size, offset) =>
        bytes.read(offset, Math.min(size, LARGEST_READ), (scratch ??= Buffer.allocUnsafeSlow(LARGEST_READ))),
      release: () => bytes.release(),
    }));
  }
}
