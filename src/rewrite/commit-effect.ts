/** What follows in memory when a commit has changed the disk, in this server or in the next. */
import fs from 'node:fs';
import type { ReplaceChange, Splice } from '../change/change.js';
import type { Outcome } from '../change/intent.js';
import { descriptorFlags } from '../files/admit.js';
import type { Bookmark } from '../files/bookmark.js';
import type { LiveFile } from '../files/live-file.js';
import { closing } from '../source/closing.js';
import type { Link } from '../source/inode.js';
import { reopenAsOwner } from '../source/source.js';
import type { NewTime, Stat } from '../sys/disk.js';
import { withoutOutcome } from '../sys/guard/section.js';
import { repoint } from '../sys/io.js';
import { SERVER } from '../vfs/attr.js';
import { recorded } from '../vfs/checkpoint.js';
import { attempt } from '../vfs/errors.js';
import type { Recorded } from '../vfs/record-format.js';
import type { Node } from '../vfs/types.js';
import type { Rewrites } from './rewrites.js';

const { O_RDWR } = fs.constants;

export type Method = 'swap' | 'copy';

/** The rewrite, edit or drain that a commit is for. */
export interface CommitOwner extends Recorded {
  /** A rewrite's own bookmark, which is owed nothing by its own commit. */
  readonly appends?: Bookmark;
  /** Its scratch descriptor now has the file itself open. It must not wait. */
  committed(): void;
}

interface Facts {
  readonly owner: CommitOwner;
  readonly node: Node;
  readonly splice: Splice;
  readonly clearsMode: number;
  readonly unannounced: boolean;
  /** The scratch descriptor. */
  readonly fd: number;
}

interface CommitPlan {
  readonly method: Method;
  readonly newVersion: boolean;
  readonly times?: { atime: NewTime; mtime: NewTime };
}

/** Another inode has the file's name. Readers stay with the old. */
export function noteSwap(file: LiveFile, link: Link, stat: Stat): void {
  const { source, inode } = file;
  source.births.pass(inode, stat);
  source.table.remove(inode);
  inode.become(stat);
  source.table.add(inode);
  for (const handle of file.handles) if (handle.role === 'reader') handle.current = false;
  for (const { base } of file.listeners) if (base) base.current = false;
  source.syncs.add(link.parent);
}

export class CommitEffect implements Outcome {
  /** A later server does not know who asked for it. */
  change?: ReplaceChange;
  @recorded accessor plan: CommitPlan | undefined;

  constructor(
    private readonly rewrites: Rewrites,
    private readonly file: LiveFile,
    private readonly facts: Facts,
    plan?: CommitPlan,
  ) {
    this.plan = plan;
  }

  toRecord() {
    return ['commit', this.file.inode, this.facts, this.plan] as const;
  }

  tookEffect(): void {
    const { file, facts, plan } = this;
    const { owner, node, splice, clearsMode, unannounced, fd } = facts;
    if (plan?.method === 'copy') {
      const [ref, { times }] = [file.source.disk.ref(fd), plan];
      if (times) withoutOutcome(() => attempt(() => ref.utimes(times.atime, times.mtime)));
      if (clearsMode) attempt(() => ref.chmod(ref.stat().mode & 0o7777 & ~clearsMode));
    }
    const previous = file.inode.node;
    if (plan?.newVersion) file.inode.node = node;
    const { inode } = file;
    const asked = this.change ?? { inode, author: SERVER, splice, cause: 'rewrite', inPlace: plan?.method === 'copy' };
    file.files.changes.tell({ ...asked, kind: 'replace', done: { previous, node, unannounced, by: owner.appends } });
    owner.committed();
  }

  /** A swap moves the writers' descriptors one by one, and users.ts makes them read-only for a moment. */
  recover(done: boolean, link?: Link): void {
    const { file, rewrites } = this;
    const { source } = file;
    const swapped = done && link !== undefined;
    const ref = swapped ? source.at(link.parent, (folder) => source.disk.reach(folder, link.name)) : undefined;
    const flagsOf = new Map<number, number>(done ? [[this.facts.fd, O_RDWR]] : []);
    for (const { role, fd, flags } of file.handles)
      if (swapped ? role !== 'reader' : role === 'appender') flagsOf.set(fd, descriptorFlags(flags));
    for (const { state, fd, base } of done ? [] : rewrites.of(file))
      if (state.kind === 'published' && base.current) flagsOf.set(fd, O_RDWR).set(base.fd, O_RDWR);
    try {
      if (swapped && ref) noteSwap(file, link, ref.stat());
      for (const [fd, flags] of flagsOf) {
        closing(ref ? reopenAsOwner(ref, ref.stat(), flags) : file.open(flags), (opened) => repoint(fd, opened));
      }
    } finally {
      ref?.close();
    }
  }
}
