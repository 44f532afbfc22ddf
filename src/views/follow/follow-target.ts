/** Which files a follower is after, and how far it got in those that it has let go. */
import { due, sliced, type Steps } from '../../metrics/steps.js';
import type { Inode, Link } from '../../source/inode.js';
import { namesIn, type Folder, type Identity, type Stat } from '../../sys/disk.js';
import { resumable } from '../../sys/guard/section.js';
import { checkpoint } from '../../vfs/checkpoint.js';
import { messageOf, Refusal } from '../../vfs/errors.js';
import { isFile } from '../../vfs/flags.js';
import { compileGlob } from '../../vfs/globs.js';
import { joinPath, toText } from '../../vfs/names.js';
import { FolderWatches, type Route } from './route.js';

const OFFSETS_KEPT = 10_000;
/** A match of a long glob is worth a look at the clock. */
const MATCH_WEIGHT = 64;
/** Past this many changed names, the folder is listed again. */
const MOST_CHANGES = 1000;

/** What to follow in a folder: one name, or the newest of those that match a glob. */
export interface Target {
  readonly folder: Inode;
  readonly name: string;
  readonly glob?: (name: string) => boolean;
}

export function globTarget(folder: Inode, name: string): Target {
  try {
    return { folder, name, glob: compileGlob(toText(name)) };
  } catch (error) {
    throw new Refusal('EINVAL', `${joinPath(folder.path(), name)}@follow`, `this is no glob: ${messageOf(error)}`);
  }
}

/** The target that a path stands for, as its folders are replaced and its symlinks are pointed elsewhere. */
export class MovingTarget {
  /** While the path leads to no folder, it stays as it was. */
  current: Target;
  /** False where the kernel cannot tell of every change. */
  isWatched = true;
  leavesSource = false;
  private steps: Link[] = [];
  private readonly watches: FolderWatches;

  /** `moved` is called when it may have become another, and `changed` at any other change in its folder. */
  constructor(
    first: Target,
    private readonly route: () => Route,
    moved: () => void,
    changed: (name: string) => void,
  ) {
    this.current = first;
    this.watches = new FolderWatches((folder, name, renamed) => {
      const { current, steps } = this;
      const isOnTheWay = () =>
        [...steps, { parent: current.folder, name: current.name }].some(
          (step) => step.parent === folder && step.name === name,
        );
      if (name === null || (renamed && isOnTheWay())) moved();
      else if (folder === current.folder) changed(name);
    });
  }

  /** Takes the way again after each new watch, since it may have changed just before. */
  update(): void {
    for (let added = true; added;) {
      const { steps, end, leavesSource = false } = this.route();
      [this.steps, this.leavesSource] = [steps, leavesSource];
      if (end) this.current = { ...this.current, folder: end.parent, name: end.name };
      const watched = this.watches.keepTo([this.current.folder, ...steps.map(({ parent }) => parent)]);
      [added, this.isWatched] = [watched.added, this.isWatched && watched.complete];
    }
  }

  close(): void {
    this.watches.keepTo([]);
  }
}

/** Any user can bring many long names and many long globs, so matching waits in line with other long work. */
function* forEachMatch(
  names: Iterable<string>,
  glob: (name: string) => boolean,
  use: (name: string) => void,
): Steps<void> {
  yield;
  for (const name of names) {
    if (glob(name)) use(name);
    if (due(MATCH_WEIGHT)) yield;
  }
}

/** Tells `look` of each changed name that matches, or with no name that any may have changed. */
export function changesMatching(
  glob: (name: string) => boolean,
  look: (name?: string) => void,
): (name: string) => void {
  const changed = new Set<string>();
  let [matching, overflowed] = [false, false];
  function* each() {
    for (const name of changed) {
      changed.delete(name);
      yield name;
    }
    if (overflowed) look();
    matching = overflowed = false;
  }
  return (name) => {
    if (changed.size < MOST_CHANGES) changed.add(name);
    else overflowed = true;
    if (matching) return;
    matching = true;
    void sliced(forEachMatch(each(), glob, look));
  };
}

/** The regular files that the target names now, oldest first. `only` is known to match. */
export async function candidates(
  { folder, name, glob }: Target,
  who: Identity,
  only?: string,
): Promise<[string, Stat][]> {
  const { source } = folder;
  const inFolder = <T>(action: (ref: Folder) => T) =>
    resumable(() => source.at(folder, (ref) => source.as(who, () => action(ref))));
  const names: string[] = [];
  if (glob && only === undefined) await sliced(forEachMatch(await inFolder(namesIn), glob, (each) => names.push(each)));
  else names.push(only ?? name);
  const found = await inFolder((ref) => names.map((each) => [each, ref.statOf(each)] as const));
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
