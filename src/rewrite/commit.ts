/**
 * Replacing a file's content. The new content is complete and synced, with every append carried
 * over, before anything happens to the old; then it is swapped in, or else copied back.
 */
import fs from 'node:fs';
import type { Author, Splice } from '../change/change.js';
import type { Plan } from '../change/intent.js';
import type { LiveFile } from '../files/live-file.js';
import { onlyTailsAt } from '../files/tail.js';
import { linksOfAsync, sizeOfAsync } from '../source/async-calls.js';
import { closing } from '../source/closing.js';
import type { Scratch } from '../source/scratch.js';
import type { NewTime } from '../sys/disk.js';
import { attempt } from '../sys/errors.js';
import { resumable } from '../sys/guard/section.js';
import { fdatasync, LARGE_FILE } from '../sys/io.js';
import type { Space } from '../sys/space.js';
import { ensuring } from '../vfs/later.js';
import type { Node } from '../vfs/types.js';
import { CommitEffect, type CommitOwner, type Method } from './commit-effect.js';
import { copyBack } from './copy-back.js';
import { commitMethod } from './decisions.js';
import type { Rewrites } from './rewrites.js';
import { swap } from './swap.js';
import { isSharedInPlace, isUsedBehindTheMount } from './users.js';

export interface Replacement {
  /** Holds the new content up to `size`. The old file's bytes from `splice.end` on will follow it. */
  readonly scratch: Scratch;
  readonly size: number;
  readonly splice: Splice;
  /** The node of the new version. */
  readonly node: Node;
  readonly owner: CommitOwner;
  readonly author: Author;
  readonly cause: 'rewrite' | 'edit' | 'drain';
  /** What the file may grow into. Copies that last only as long as the commit are the server's. */
  readonly space: Space;
  /** The set-id bits that the file loses. */
  readonly clearsMode: number;
  /** No call on the file's own name has told its watchers of this change. */
  readonly unannounced?: boolean;
  /** The file must keep its inode, and its readers see the change. */
  readonly inPlace?: boolean;
  readonly times?: { atime: NewTime; mtime: NewTime };
  /** Where the appends begin that came while the change was made, if not at `splice.end`. */
  readonly appendsFrom?: number;
}

/** One commit under way. */
export class Commit {
  /** How far the old file has been carried over, and how long the new content is with that. */
  carriedTo: number;
  size: number;
  inPlace: boolean;
  readonly effect: CommitEffect;

  constructor(
    readonly rewrites: Rewrites,
    readonly file: LiveFile,
    /** Reads the old file. */
    readonly old: number,
    readonly replacement: Replacement,
  ) {
    this.carriedTo = replacement.splice.end;
    this.size = replacement.size;
    this.inPlace = replacement.inPlace ?? false;
    const { owner, node, splice, clearsMode, unannounced = false, scratch } = replacement;
    this.effect = new CommitEffect(rewrites, file, { owner, node, splice, clearsMode, unannounced, fd: scratch.fd });
  }

  async carry(into = this.replacement.scratch.fd): Promise<void> {
    const behind = (await sizeOfAsync(this.old)) - this.carriedTo;
    if (behind > 0) this.carried(await this.file.source.disk.copy(this.old, this.carriedTo, into, this.size, behind));
  }

  carried(count: number): void {
    this.carriedTo += count;
    this.size += count;
  }

  /** Times that the writer set stand, unless appends came after them. */
  get times(): Replacement['times'] {
    return this.size === this.replacement.size ? this.replacement.times : undefined;
  }

  /** `act` destroys the old content. `newVersion` is false where the file's readers are to see the change. */
  async apply(method: Method, newVersion: boolean, act: Plan['act']): Promise<void> {
    const { file, rewrites, effect, replacement } = this;
    const { author, cause, splice, appendsFrom = splice.end } = replacement;
    const change = { kind: 'replace', inode: file.inode, author, cause, splice, inPlace: method === 'copy' } as const;
    [effect.plan, effect.change] = [{ method, newVersion, times: this.times }, change];
    await file.files.changes.apply({ ...change, plan: { outcome: effect, act } });
    rewrites.commits[method]++;
    rewrites.carriedBytes += Math.max(this.carriedTo - appendsFrom, 0);
  }
}

/**
 * Queues a commit. From now on, whoever looks the file up is led to `node`, and waits for it.
 * `job` gets a descriptor of the current version, or undefined when the file has been deleted.
 * `failed` hears of an error while it is still the commit's turn.
 */
export async function queueCommit<T>(
  file: LiveFile,
  node: Node,
  job: (old: number | undefined) => Promise<T>,
  failed?: (error: unknown) => never,
): Promise<T> {
  file.incoming = node;
  for (const policy of file.files.changes.policies) policy.queued?.(file);
  const run = async () => {
    const old = await resumable(() => openUnlessDeleted(file));
    return old === undefined ? job(old) : closing(old, job);
  };
  return file.inTurn(() =>
    ensuring(
      () => run().catch(failed),
      () => {
        if (file.incoming === node) file.incoming = undefined;
      },
    ),
  );
}

function openUnlessDeleted({ source, inode }: LiveFile): number | undefined {
  const open = () => source.openAsServer(inode, fs.constants.O_RDONLY);
  return attempt(() => source.at(inode, (_, { nlink }) => (nlink === 0 ? undefined : open())), ['ENOENT']);
}

/** Call it from the job of `queueCommit`. Afterwards the scratch descriptor has the file itself open. */
export async function commit(rewrites: Rewrites, file: LiveFile, old: number, replacement: Replacement): Promise<void> {
  const work = new Commit(rewrites, file, old, replacement);
  // Tails would go silent on the old inode, and have no more use for its bytes.
  if (replacement.size === 0) work.inPlace ||= await onlyTailsAt(file, replacement.splice.end);
  await file.beforeSplice(old, replacement.splice, replacement.owner.appends);
  // The bulk is done while appends still flow, so that they pause only for what comes meanwhile.
  if ((await sizeOfAsync(old)) - work.carriedTo > LARGE_FILE || replacement.size > LARGE_FILE) {
    await work.carry();
    await fdatasync(replacement.scratch.fd);
  }
  await file.withAppendsPaused(async () => {
    await work.carry();
    const sharedInPlace = work.inPlace || isSharedInPlace(file);
    const method = commitMethod({
      canCopyMetadata: file.source.disk.copiesMetadata,
      links: await linksOfAsync(old),
      sharedInPlace,
      usedBehindTheMount: !sharedInPlace && (await resumable(() => isUsedBehindTheMount(work))),
    });
    if (method === 'copy' || !(await swap(work))) await copyBack(work);
  });
}
