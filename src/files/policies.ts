/** What open files ask of every change: locks and share modes, turns, their listeners, and the kernel's caches. */
import { constants } from 'node:fs';
import type { Policy } from '../change/apply.js';
import { overwrittenBy, type Change, type Splice } from '../change/change.js';
import { DELETE, EVERYTHING } from '../sharing/modes.js';
import { Claim } from '../sharing/share-table.js';
import { closing } from '../source/closing.js';
import type { Inode } from '../source/inode.js';
import { attempt } from '../sys/errors.js';
import { appends, truncates } from '../vfs/flags.js';
import { after, ensuring } from '../vfs/later.js';
import type { Caller, Later, Notifier } from '../vfs/types.js';
import { liveOf, type LiveFile, type LiveFiles } from './live-file.js';
import { dropSetId } from './set-id.js';

const mandatoryLocks: Policy = {
  check(change) {
    if (change.kind === 'open' && truncates(change.flags))
      liveOf(change.inode)?.enforceLocks({ type: 'write', offset: 0 });
    if (change.kind !== 'allocate' && (change.kind !== 'splice' || change.cause !== 'truncate')) return;
    const range = change.kind === 'splice' ? { offset: change.splice.start } : change;
    liveOf(change.inode)?.enforceLocks({ ...range, type: 'write', handle: change.handle });
  },
};

/**
 * A name goes only with delete access, and after its file's commits: a file that was written, closed and then renamed
 * must never be found under its new name with its old content. Appends pause while content is destroyed.
 */
const turns = (files: LiveFiles): Policy => ({
  takeTurns(change, next) {
    const paused = () => {
      const inode = change.kind === 'splice' ? change.inode : overwrittenBy(change);
      return inode ? files.using(inode, (file) => file.withAppendsPaused(next)) : next();
    };
    if (change.kind === 'allocate' || change.kind === 'metadata')
      return liveOf(change.inode) ? inTurn(change.inode, next) : next();
    if (change.kind === 'create' && change.what.type === 'link') return inTurn(change.what.existing, next);
    if (change.kind !== 'remove' && change.kind !== 'rename') return paused();

    const losing = change.kind === 'remove' ? change.file : change.replaced;
    const deleting = (inner: Step, inode: Inode | undefined) => () =>
      inode ? files.using(inode, (file) => withDeleteAccess(file, change.author, inner)) : inner();
    const run = () => (losing && liveOf(losing)?.losingName(), paused());
    return [...new Set([change.kind === 'rename' ? change.moved : undefined, losing])].reduce(deleting, run)();

    function inTurn(inode: Inode, job: Step) {
      return files.using(inode, (file) => file.inTurn(job));
    }
  },
});

type Step = () => Later<void>;

function withDeleteAccess(file: LiveFile, caller: Caller, job: Step): Later<void> {
  const claim = new Claim(DELETE, EVERYTHING, caller);
  return after(file.shares.claim(claim, 0, caller), () =>
    ensuring(
      () => file.inTurn(job),
      () => file.shares.release(claim),
    ),
  );
}

const setIdBits: Policy = {
  amend(change, next) {
    if ((change.kind !== 'allocate' && change.kind !== 'splice') || change.fd === undefined) return next();
    const [file, fd, author] = [liveOf(change.inode), change.fd, change.author];
    return after(next(), () => file && dropSetId(file, fd, author));
  },
};

const isGrowth = ({ start, end, length }: Splice) => start >= end && length === 0;

/** Followers still get the lines that are cut off, and indexes know that they are out of date. A commit saves earlier. */
const fileListeners: Policy = {
  preserve(change, next) {
    const file = change.kind === 'splice' && overwrittenBy(change) && liveOf(change.inode);
    if (!file || ![...file.listeners].some((listener) => listener.losesBytesTo?.(change.splice))) return next();
    const fd = attempt(() => file.open(constants.O_RDONLY));
    return fd === undefined ? next() : closing(fd, () => file.beforeSplice(fd, change.splice)).then(() => next());
  },

  tell(change) {
    if (change.kind === 'allocate' || (change.kind === 'close' && !appends(change.flags))) change.inode.generation++;
    if (change.kind !== 'replace' && (change.kind !== 'splice' || isGrowth(change.splice))) return;
    change.inode.generation++;
    const by = change.kind === 'replace' ? change.done?.by : undefined;
    for (const listener of liveOf(change.inode)?.listeners ?? []) if (listener !== by) listener.follow?.(change.splice);
  },
};

/** The files that a change gives a name or takes one from. */
function relinkedBy(change: Change): (Inode | undefined)[] {
  if (change.kind === 'remove') return [change.file];
  if (change.kind === 'rename') return [change.moved, change.replaced];
  return change.kind === 'create' && change.what.type === 'link' ? [change.what.existing] : [];
}

/** The kernel knows of what was asked through a node. This tells it the rest. */
const kernelCaches = (notifier: Notifier): Policy => ({
  tell(change) {
    // An open file may be on another of the kernel's inodes than its name is.
    for (const inode of relinkedBy(change)) if (inode && liveOf(inode)?.handles.size) notifier.attrChanged(inode.node);
    if (change.kind === 'splice' || (change.kind === 'metadata' && change.node !== change.inode.node))
      notifier.attrChanged(change.inode.node);
    if (change.kind !== 'replace' || !change.done) return;
    const { inode, done } = change;
    notifier.attrChanged(done.node);
    notifier.contentChanged(done.previous, inode.node, inode.path(), done.unannounced);
  },
});

export const filePolicies = (files: LiveFiles): Policy[] => [
  mandatoryLocks,
  turns(files),
  setIdBits,
  fileListeners,
  kernelCaches(files.notifier),
];
