/** Answers `livefs history`, `undo` and `forget`. The work goes on only as the answer is read. */
import { constants } from 'node:fs';
import type { Rewrites } from '../../rewrite/rewrites.js';
import { PRIVATE_FOLDER } from '../../source/private-folder.js';
import { isTemporaryName } from '../../source/temporary-names.js';
import { isValidName } from '../../stats/paths.js';
import { seesAll } from '../../stats/monitor.js';
import type { Stat } from '../../sys/disk.js';
import { attempt, codeOf, messageOf } from '../../vfs/errors.js';
import { isFile, isFolder, isSymlink } from '../../vfs/flags.js';
import { isTrashed } from '../batch.js';
import type { Bounds } from '../bounds.js';
import { Damage } from '../damage.js';
import { hasContent, type Entry, type Version } from '../version.js';
import { isUnder, type Versions } from '../versions.js';
import { planFolder, planSince, type Plan, type Step, type Timelines } from './plan.js';
import { rowOf, type Line, type Request } from './protocol.js';
import { Obstacle, Restorer, whyMissed } from './restorer.js';
import type { CallersTree } from './tree.js';

type Lines = AsyncGenerator<Line, void>;

/** The whole of a message to the user, with `%s` for the path. */
class Mistake extends Error {}

const REASONS: Partial<Record<string, string>> = {
  EBUSY: 'a program has it open for writing, or holds it under a share mode; stop that first',
  EACCES: 'you may not write to it, or to its folder',
  EROFS: 'the mount is read-only',
  ENOTDIR: 'a file has the name of a folder above it now',
};

const FILE_BEFORE_FOLDER =
  '%s was a file before it was a folder; to get the file, rmdir the folder and give a number, such as 1';

function whyNot(error: unknown): string {
  if (error instanceof Obstacle || error instanceof Damage) return error.message;
  if (!codeOf(error)) throw error;
  return REASONS[codeOf(error) ?? ''] ?? messageOf(error);
}

const counted = (count: number, noun: string) => `${count} ${noun}${count === 1 ? '' : 's'}`;

export class Answer {
  constructor(
    private readonly versions: Versions,
    private readonly rewrites: Rewrites,
    private readonly tree: CallersTree,
    private readonly request: Request,
    /** What is asked about, from the top of the source. */
    private readonly path: string,
  ) {}

  async *lines(): Lines {
    const { path, request, tree } = this;
    try {
      const names = path === '' ? [] : path.split('/');
      if (names[0] === PRIVATE_FOLDER || names.some((name) => !isValidName(name) || isTemporaryName(name)))
        throw new Mistake('cannot find %s');
      await tree.pause();
      await this.versions.upToDate(path);
      const present = attempt(() => tree.stat(path), ['ENOTDIR', 'ENAMETOOLONG']);
      if (present && isFile(present.mode))
        await this.rewrites.files.using(tree.inode(path, present), (file) => file.settled());
      yield* this[request.verb](present);
    } catch (error) {
      const denied = codeOf(error) === 'EACCES' && 'you may not read %s, nor therefore its history';
      const text =
        error instanceof Mistake ? error.message : denied || `cannot reach the history of %s: ${whyNot(error)}`;
      yield { type: 'failed', path: '', text };
    }
    yield { type: 'end' };
  }

  private async *history(present?: Stat): Lines {
    const { since = 0 } = this.request;
    if (await this.meansFolder(present)) {
      const found = [...(await this.timelines(since))].flatMap(([path, all]) =>
        all.map((version) => ({ path, version })),
      );
      yield { type: 'folder' };
      for (const { path, version } of found.sort((a, b) => b.version.time - a.version.time)) {
        await this.tree.pause();
        if (isNews(version) && this.shows(path, version))
          yield { type: 'row', path: this.relative(path), row: rowOf(version) };
      }
      return;
    }
    const numbered = (await this.versionsOfFile(present)).filter(
      ([version]) => version.time > since && isNews(version),
    );
    for (const [version, number] of numbered) yield { type: 'row', path: '', row: rowOf(version, number) };
    if (numbered.length === 0) yield { type: 'note', path: '', text: this.whyNone(present) };
  }

  private async *undo(present?: Stat): Lines {
    const { path, request, versions } = this;
    const { since, number, dryRun = false } = request;
    const isMany = await this.meansFolder(present);
    if (isMany && since === undefined && versions.all(path).some((each) => hasContent(each) && this.shows(path, each)))
      yield { type: 'note', path: '', text: FILE_BEFORE_FOLDER };
    if (isMany && number !== undefined) throw new Mistake('%s is a folder, and only files have numbered versions');
    let plan: Plan;
    if (since !== undefined) plan = planSince(since, await this.timelines(since));
    else if (isMany) plan = await this.planForFolder(present);
    else plan = { steps: [await this.choose(present)], others: [] };
    const insists = !isMany && since === undefined;
    const restorer = new Restorer(versions, this.rewrites, this.tree, { dryRun, since, insists });
    const steps = await restorer.prepare(await this.reachable(plan.steps, insists));
    if (!insists) yield { type: 'folder', total: steps.length };

    const bounds = insists || dryRun ? undefined : versions.archive?.bounds;
    let whole = false;
    try {
      whole = yield* this.take(steps, restorer, bounds);
    } finally {
      bounds?.resume();
      await restorer.finish(steps, whole);
    }
    const others = (await this.reachable(plan.others, false)).filter(
      (step) => !attempt(() => this.tree.stat(step.path)),
    );
    const which = since === undefined ? 'had been deleted from %s earlier' : 'came to %s after that time';
    if (others.length > 0)
      yield {
        type: 'note',
        path: '',
        text: `left deleted: ${counted(others.length, 'file')} that ${which}; see livefs history`,
      };
    if (
      since !== undefined &&
      !present &&
      steps.length === 0 &&
      !versions.all(path).some((each) => this.shows(path, each))
    )
      throw new Mistake(this.whyNone());
  }

  /** Gives whether all succeeded. */
  private async *take(steps: readonly Step[], restorer: Restorer, bounds?: Bounds): AsyncGenerator<Line, boolean> {
    let whole = true;
    for (const step of steps) {
      await this.tree.pause();
      const path = this.relative(step.path);
      bounds?.pause();
      try {
        const restored = await restorer.restore(step);
        yield restored ? { type: 'restored', path, ...restored } : { type: 'unchanged' };
      } catch (error) {
        whole = false;
        yield { type: 'failed', path, text: `cannot restore %s: ${whyNot(error)}` };
      }
    }
    return whole;
  }

  /** Only a file's owner may drop its versions, or whoever may remove the store. */
  private async *forget(present?: Stat): Lines {
    const { versions, tree, request } = this;
    const all = [...(await this.timelines(0))].flatMap(([path, each]) => each.map((version) => ({ path, version })));
    const [entries, counts] = [[] as Entry[], { forgotten: 0, left: 0 }];
    for (const { path, version } of all) {
      await tree.pause();
      const isOwn = seesAll(tree.caller) || version.facts.file.uid === tree.caller.uid;
      if (!isOwn) counts.left += Number(hasContent(version) && this.shows(path, version));
      else if (hasContent(version)) counts.forgotten++;
      if (!isOwn || request.dryRun) continue;
      if (version.entry) entries.push(version.entry);
      if (version.entry) versions.retract(version.entry);
      else versions.held.forget(path, version);
    }
    versions.archive?.trash.erase(entries.filter(isTrashed));
    if (!present && entries.length + counts.forgotten + counts.left === 0) throw new Mistake(this.whyNone());
    yield { type: 'forgotten', count: counts.forgotten };
    if (counts.left > 0)
      yield { type: 'failed', path: '', text: `%s keeps ${counted(counts.left, 'version')} of other users' files` };
  }

  /** A name that nothing has stands for what had it last, or with a number for the files that had it. */
  private async meansFolder(present?: Stat): Promise<boolean> {
    if (present) return isFolder(present.mode);
    const all = this.versions.all(this.path);
    if (this.request.number !== undefined && all.some(hasContent)) return false;
    if (all[0]) return all[0].kind === 'folder';
    return (await this.timelines(0)).size > 0;
  }

  private async planForFolder(present?: Stat): Promise<Plan> {
    const timelines = await this.timelines(0);
    if (present && !timelines.get(this.path)?.some(({ kind }) => kind === 'folder'))
      throw new Mistake(
        '%s is a folder that was not deleted; to restore the files in it, add a time, as in --since 10m',
      );
    const plan = planFolder(this.path, timelines);
    if ((await this.reachable(plan.steps, false)).length === 0) throw new Mistake(this.whyNone(present));
    return plan;
  }

  private async choose(present?: Stat): Promise<Step> {
    const {
      path,
      request: { number: asked },
    } = this;
    const numbered = (await this.versionsOfFile(present)).filter(([version]) => isNews(version));
    const [version] =
      numbered.find(([{ time, facts }, number]) =>
        asked === undefined
          ? !facts.unfinished
          : number !== undefined && [String(number), String(time)].includes(asked),
      ) ?? [];
    const [first] = numbered.flatMap(([, number]) => number ?? []);
    if (version?.kind === 'missed' && !(version.facts.links && !present)) {
      const cure = first === undefined ? '' : `; to get an earlier version, give its number, such as ${first}`;
      throw new Mistake(`cannot restore %s: ${whyMissed(version.facts)}${cure}`);
    }
    const last = this.versions.all(path, present).find(({ kind }) => kind !== 'folder');
    if (version) return { path, version, last: !last || last.time === version.time ? version : last };
    if (numbered.length === 0) throw new Mistake(this.whyNone(present));
    if (asked !== undefined) throw new Mistake(`%s has no version ${asked}; livefs history lists those that it has`);
    throw new Mistake(`%s has only unfinished output; to restore that, give its number, such as ${first}`);
  }

  /** What the caller may know of, the newest first, with the numbers of those that are versions. */
  private async versionsOfFile(present?: Stat): Promise<[Version, number | undefined][]> {
    const { path, tree } = this;
    if (present && isFile(present.mode)) tree.access(tree.inode(path, present), constants.R_OK);
    let count = 0;
    return (await this.versions.of(path, present))
      .filter(({ kind }) => kind !== 'folder')
      .map((version): [Version, number | undefined] => [version, hasContent(version) ? ++count : undefined])
      .filter(([version]) => this.shows(path, version));
  }

  /** All that is later than `since`, at the path or below it. */
  private async timelines(since: number): Promise<Timelines> {
    const { versions, tree } = this;
    const { archive } = versions;
    const found = new Map<string, Version[]>();
    const paths = new Map<string, Entry[]>(archive?.ledger.within(this.path).map(({ path }) => [path, []]));
    for (const { path } of versions.held.all) if (isUnder(path, this.path)) paths.set(path, []);
    // The ledger may lack what another mount has put in the tree.
    for (const queue = archive ? [this.path] : []; queue.length > 0; await tree.pause()) {
      const path = queue.pop() ?? '';
      const { entries = [], folders = [] } = archive?.store.list(path) ?? {};
      if (entries.length > 0) paths.set(path, entries);
      for (const folder of folders) queue.push(folder);
    }
    for (const [path, inTree] of paths) {
      await tree.pause();
      const stored = archive
        ?.entriesOf(path, undefined, inTree)
        .flatMap((entry) => (entry.time > since ? (archive.versionOf(entry) ?? []) : []));
      const all = [...(stored ?? []), ...versions.held.of(path).filter(({ time }) => time > since)];
      if (all.length > 0 && !versions.skips(path))
        found.set(
          path,
          all.sort((a, b) => a.time - b.time),
        );
    }
    return found;
  }

  /** Only whoever renamed a file is known to have seen its old name. */
  private async reachable(steps: readonly Step[], wasNamed: boolean): Promise<Step[]> {
    const [{ tree }, found] = [this, [] as Step[]];
    for (const step of steps) {
      await tree.pause();
      const { path, version, renamedSince } = step;
      const knowsName = renamedSince === undefined || seesAll(tree.caller) || version.facts.uid === tree.caller.uid;
      if (wasNamed || (isUnder(path, this.path) && knowsName && tree.couldList(this.path, path, version)))
        found.push(step);
    }
    return found;
  }

  /** A deletion shows to whoever could find the name. An overwrite needs the right to read, then and now. */
  private shows(path: string, version: Version): boolean {
    const { tree } = this;
    if (!tree.couldList(this.path, path, version)) return false;
    if (version.facts.event === 'delete' || version.kind === 'symlink') return true;
    const canRead = () => {
      const present = attempt(() => tree.stat(path), ['ENOTDIR']);
      if (present && isFile(present.mode)) tree.access(tree.inode(path, present), constants.R_OK);
      return true;
    };
    return tree.couldRead(version) && (attempt(canRead) ?? false);
  }

  private whyNone(present?: Stat): string {
    const { archive, keepsDeleted, skips } = this.versions;
    const what = present ? '%s has no earlier versions' : 'cannot find %s, nor a deleted file of that name';
    if (!archive) return `${what}; history is off here, and --history SIZE turns it on`;
    if (skips(this.path)) return `${what}; --history-skip names it`;
    if (present && isSymlink(present.mode)) return `${what}; it is a symlink, and its target has a history of its own`;
    return present || keepsDeleted ? what : `${what}; this mount keeps those only with --history-deleted`;
  }

  private relative(path: string): string {
    return path.slice(this.path === '' ? 0 : this.path.length + 1);
  }
}

/** Other marks only serve an undo to an earlier time. */
const isNews = ({ kind, facts }: Version) => kind !== 'empty' && !facts.covered;
