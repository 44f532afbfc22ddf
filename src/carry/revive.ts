/** Bringing back who read what, and what was appended since. A restart between a read and its rewrite loses nothing. */
import type { FileHandle } from '../files/file-handle.js';
import { RECOVERY_ORDER, type FileRevival } from '../files/revive.js';
import { fromRecorded } from '../vfs/moments.js';
import type { RecordOf } from '../vfs/revival.js';
import { AppendLog, type Addition } from './append-log.js';
import { Gathered } from './earlier-appends.js';
import { Lineage, Moved } from './hand-over.js';
import type { Carry } from './index.js';
import { Job, SeenProcess } from './jobs.js';
import { KeptInPlace } from './kept-appends.js';
import { Origin } from './origin.js';
import { OwnReads, Read, Reads } from './reads.js';
import { RenamedOver } from './rename-over.js';
import { permissionsBehind } from './rights.js';
import { StrandedAppends } from './stranded.js';
import { TrackedReader, type Tracking } from './tracked-reader.js';
import { TrackedWriter, type WriterTracking } from './tracked-writer.js';
import type { Vacancy } from './vacancies.js';

function reviveLogs({ revival }: FileRevival, { tracker }: Carry): void {
  revival.define<SeenProcess>('process', ([, facts]) => new SeenProcess(facts));
  revival.define<Job>('job', (record) => Job.revived(record));
  revival.define<Read>('read', ([, process, reached, openedAt, time, uncertain, ceiling, lastPid, extent]) =>
    Object.assign(new Read(process, reached), {
      openedAt: fromRecorded(openedAt),
      time: time === undefined ? undefined : fromRecorded(time),
      uncertain,
      ceiling,
      lastPid,
      extent,
    }),
  );
  revival.define<OwnReads>('own reads', ([, list]) => new OwnReads(list));
  revival.define<Reads>('reads', ([, closed]) => new Reads(closed));
  revival.define<AppendLog>('append log', (record) => {
    const log = AppendLog.revived(record);
    if (log.assigned) tracker.assign(log, log.inode);
    if (log.lastWriter) tracker.lastWriters.set(log.inode, log.lastWriter);
    return log;
  });
  revival.define<Addition>('addition', (record) => record[1].addAgain(record));
}

export function reviveCarry(files: FileRevival, carry: Carry): void {
  const [{ revival }, { tracker, handOver, vacancies }] = [files, carry];
  reviveLogs(files, carry);

  const moreOf = (record: RecordOf<FileHandle>) => record.at(-1);
  revival.define<FileHandle>('tracked reader', (record) =>
    files.handle(record, (opened, freeze) => new TrackedReader(tracker, opened, 0, freeze, moreOf(record) as Tracking)),
  );
  revival.define<FileHandle>('tracked writer', (record) => {
    const tracking = moreOf(record) as WriterTracking;
    const handle = files.handle(record, (opened) => new TrackedWriter(tracker, opened, 0, tracking));
    const [from, fd] = [handle.cameFrom?.from, tracking[7]];
    if (!from || fd === undefined) return handle;
    handle.origin = new Origin(files.file(from), revival.descriptor(fd), handle);
    files.isCurrent(from, handle.origin.base.fd);
    handle.keepsLocksOn(handle.origin.file);
    return handle;
  });
  revival.define<StrandedAppends>(
    'stranded appends',
    ([, fd, from, link, replacer]) => new StrandedAppends(revival.descriptor(fd), from, link, replacer),
  );

  revival.define<Gathered>(
    'gathered',
    ([, fd, size, log, found, writer, since]) =>
      new Gathered(tracker, revival.descriptor(fd), size, log, found, writer, fromRecorded(since)),
  );
  revival.define<KeptInPlace>(
    'kept in place',
    ([, inode, splice, log, kept, at]) =>
      new KeptInPlace(files.file(inode).files.changes, { inode, splice }, log, kept, at),
  );
  revival.define<RenamedOver>('renamed over', ([, old, inode, log, carried]) => {
    const moved = files.file(inode);
    // What the rename sets off has to wait for this, as it would have.
    void moved.inTurn(() => new Promise<void>((resolve) => revival.recover(RECOVERY_ORDER.stages, resolve)));
    return new RenamedOver(tracker, handOver, old, moved, log, carried);
  });
  // An open that was on its way has had to wait for this server.
  revival.define<Lineage>('lineage', ([, current, time, replacer, job]) => {
    const lineage = Object.assign(new Lineage(), { current, time: fromRecorded(time), replacer, job });
    revival.resume(0, () => lineage.waited());
    return lineage;
  });
  revival.define<Moved>('moved', ([, from, lineage]) => handOver.note(new Moved(from, lineage)));
  revival.define<Vacancy>('vacancy', ([, facts]) => {
    if (!facts) return undefined;
    const fd = facts.fd === undefined ? undefined : revival.descriptor(facts.fd);
    const seen = fd === undefined ? {} : { fd, permissions: permissionsBehind(facts.inode.source, fd) };
    const vacancy = vacancies.revive({ ...facts, ...seen });
    if (fd !== undefined) files.isCurrent(facts.inode, fd);
    const into = facts.into && files.file(facts.into);
    revival.resume(0, () => vacancies.resume(vacancy, into));
    return vacancy;
  });
}
