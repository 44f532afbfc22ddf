/** Which files a follower is after, and how far it got in those that it has let go. */
import type { Inode } from '../source/inode.js';
import { namesIn, type Identity, type Stat } from '../sys/disk.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { isFile } from '../vfs/flags.js';

const OFFSETS_KEPT = 10_000;

/** What to follow in a folder: one name, or the newest of those that match a glob. */
export interface Target {
  readonly folder: Inode;
  readonly name: string;
  readonly glob?: (name: string) => boolean;
}

/** The regular files that the target names now, oldest first. */
export function candidates({ folder, name, glob }: Target, who: Identity, only?: string): [string, Stat][] {
  const { source } = folder;
  const found = source.at(folder, (ref) =>
    source.as(who, () =>
      (glob && only === undefined ? namesIn(ref).filter(glob) : [only ?? name]).map(
        (each) => [each, ref.statOf(each)] as const,
      ),
    ),
  );
  return found
    .filter((pair): pair is [string, Stat] => pair[1] !== undefined && isFile(pair[1].mode))
    .sort(([a, first], [b, second]) => Number(first.mtime - second.mtime) || (a < b ? -1 : 1));
}

type FileId = Pick<Stat, 'ino' | 'birth'>;

const keyOf = ({ ino, birth }: FileId) => `${ino} ${birth}`;

export class Offsets {
  constructor(
    private readonly target: Target,
    private readonly known = new Map<string, number>(),
  ) {}

  toRecord() {
    return ['offsets', [...this.known]] as const;
  }

  /** Without a birth time, a new file under the one name may have an old one's number. */
  of(file: FileId): number | undefined {
    return file.birth === 0n && !this.target.glob ? undefined : this.known.get(keyOf(file));
  }

  set(file: FileId, offset: number): void {
    this.known.set(keyOf(file), offset);
    checkpoint.changed(this);
  }

  /** Forgets the oldest. */
  trim(): void {
    for (const oldest of this.known.keys()) if (this.known.size <= OFFSETS_KEPT || !this.known.delete(oldest)) break;
  }
}
