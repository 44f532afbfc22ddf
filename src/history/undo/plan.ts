/** Which version each file is to get. These are pure functions of what the store holds. */
import { joinPath, splitPath } from '../../vfs/names.js';
import { microseconds } from '../content.js';
import type { Origin, Version } from '../version.js';

/** The versions and marks of each path, the oldest first. */
export type Timelines = ReadonlyMap<string, readonly Version[]>;

export interface Step {
  readonly path: string;
  readonly version: Version;
  /** The newest of the timeline that the version is from. */
  readonly last: Version;
  /** The version that was wanted has been dropped, and `version` is a later one. */
  readonly isLost?: boolean;
  /** The content is not the version's. It is in the file that was renamed over that, and still has this path. */
  readonly movedTo?: string;
  /** The file was renamed since. It gets its name back, unless a file that is older than this time has that. */
  readonly renamedSince?: number;
}

export interface Plan {
  readonly steps: Step[];
  /** Deleted files that the plan leaves out. */
  readonly others: Step[];
}

/** Deletions that are further apart than this are not one command's, or one script's. */
const PAUSE_US = { command: 60e6, script: 10e6 };

const JOURNAL = /(?:-journal|-wal|-shm)$/;

const isDeletion = ({ facts }: Version) => facts.event === 'delete';

/** Where the disk records no birth, a deleted file counts from its last write: a lock file must not come back. */
function existedAt(time: number, version: Version): boolean {
  const { born, mtime } = version.facts;
  return (born ?? (isDeletion(version) ? microseconds(BigInt(mtime)) : 0)) <= time;
}

/** The files in one timeline that were there at `time`, by the names that they had. Renames may have merged several. */
function filesAt(time: number, path: string, versions: readonly Version[], last: Version): Map<string, Step> {
  const [steps, seen] = [new Map<string, Step>(), new Set<string | undefined>()];
  const isNew = ({ was = path, inode }: Origin) => !steps.has(was) && (inode === undefined || !seen.has(inode));
  for (const version of versions) {
    const { was = path, inode, from, previous = 0, own } = version.facts;
    if (version === versions[0] && previous > time && !own) steps.set(was, { path, version, last, isLost: true });
    if (isNew(version.facts) && existedAt(time, version)) steps.set(was, { path, version, last });
    seen.add(inode);
    if (from?.was === undefined) continue;
    const renamed = from.was === path ? undefined : steps.get(from.was);
    if (renamed) steps.set(from.was, { ...renamed, renamedSince: time });
    if (!isNew(from) || (from.born ?? Infinity) > time) continue;
    const next = versions.find((each) => each.time > version.time && each.facts.inode === from.inode);
    const step = { path: from.was, last, renamedSince: time };
    steps.set(from.was, next ? { ...step, version: next } : { ...step, version, movedTo: path });
    seen.add(from.inode);
  }
  return steps;
}

/** The file that has the path now, or had it last, gets its version there. The others get their old names back. */
function placed(time: number, path: string, files: Map<string, Step>, last: Version): Step[] {
  const [folder, name] = splitPath(path);
  const names = [...files].flatMap(([was, step]) => (step.renamedSince === undefined ? was : []));
  const namesake = files.has(path) ? path : names.find((was) => splitPath(was)[1] === name);
  const owner = namesake ?? (isDeletion(last) ? undefined : names[0]);
  // A folder above may have been renamed.
  const [formerFolder] = splitPath(namesake ?? path);
  return [...files].map(([was, step]) => {
    if (was === owner) return { ...step, path };
    const [itsFolder, itsName] = splitPath(was);
    return { ...step, path: itsFolder === formerFolder ? joinPath(folder, itsName) : was, renamedSince: time };
  });
}

/** `timelines` has only what is later than `time`. What a file had then is what it lost first afterwards. */
export function planSince(time: number, timelines: Timelines): Plan {
  const [steps, others] = [new Map<string, Step>(), [] as Step[]];
  for (const [path, all] of timelines) {
    const versions = all.filter(({ facts }) => !facts.unfinished);
    const last = versions.at(-1);
    if (!last) continue;
    const found = placed(time, path, filesAt(time, path, versions, last), last);
    for (const step of found)
      if (step.version.time < (steps.get(step.path)?.version.time ?? Infinity)) steps.set(step.path, step);
    if (found.length === 0 && last.kind === 'file' && isDeletion(last) && !last.facts.own)
      others.push({ path, version: last, last });
  }
  return { steps: onceEach([...steps.values()]).filter((step) => !isStale(step, timelines)), others };
}

/** A file that a save moved aside and then deleted has versions under two names. It had the first. */
function onceEach(steps: Step[]): Step[] {
  const seen = new Set<string>();
  return steps
    .sort((a, b) => a.version.time - b.version.time)
    .filter(({ version: { facts }, movedTo, isLost }) => {
      if (facts.inode === undefined || facts.born === undefined || facts.links || movedTo || isLost) return true;
      return !seen.has(facts.inode) && seen.add(facts.inode);
    });
}

/** A lock that its holder gave up would shut others out, and SQLite would play an old journal into a newer database. */
function isStale({ path, version }: Step, timelines: Timelines): boolean {
  if (!isDeletion(version)) return false;
  if (!JOURNAL.test(path)) return version.facts.own === true && path.endsWith('.lock');
  const database = path.replace(JOURNAL, '');
  const first = timelines.get(database)?.[0];
  return first ? !isDeletion(first) : version.facts.own === true;
}

/**
 * What went with a deleted folder: all that the same process deleted in it. If that found it without files, as after
 * `rm d/*; rmdir d`, it is all that was deleted just before.
 */
export function planFolder(folder: string, timelines: Timelines): Plan {
  const deletions = [...timelines]
    .flatMap(([path, all]) => all.filter(isDeletion).map((version) => ({ path, version, last: all.at(-1) ?? version })))
    .sort((a, b) => b.version.time - a.version.time);
  const end = Math.max(
    deletions.findIndex(({ path, version }) => path === folder && version.kind === 'folder'),
    0,
  );
  const until = deletions.findIndex(({ path }, at) => at > end && path === folder);
  const before = deletions.slice(end, until < 0 ? undefined : until);
  const run = (steps: Step[], pause: number) => {
    const gap = steps.findIndex(({ version }, at) => (steps[at - 1]?.version.time ?? 0) - version.time > pause);
    return gap < 0 ? steps : steps.slice(0, gap);
  };
  const byRemover = run(
    before.filter(({ version }) => version.facts.pid === before[0]?.version.facts.pid),
    PAUSE_US.command,
  );
  const chosen = byRemover.some(({ version }) => version.kind !== 'folder') ? byRemover : run(before, PAUSE_US.script);
  const steps = new Map(chosen.toReversed().map((step) => [step.path, step]));
  const others = before.filter(
    ({ path, version }) => !steps.has(path) && version.kind === 'file' && !version.facts.own,
  );
  return { steps: [...steps.values()], others };
}
