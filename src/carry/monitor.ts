/** `self/carries`, and the metrics of carried appends. */
import type { LiveFile } from '../files/live-file.js';
import { by, type OwnMetrics } from '../metrics/own.js';
import { visibleTo } from '../stats/monitor.js';
import { tableReport, type Report } from '../stats/reports.js';
import type { Actor } from '../vfs/activity.js';
import { FsError } from '../vfs/errors.js';
import { spell } from '../vfs/names.js';
import { reasonNotToCarry } from './rule.js';

export type CarryKind = 'rewrite' | 'truncate' | 'write' | 'rename' | 'handle';

export type Replacer = Actor & { readonly command: string };

interface Decision extends Replacer {
  readonly time: string;
  readonly path: string;
  readonly kind: CarryKind;
  readonly carried: boolean;
  readonly bytes: number;
  readonly reason: string;
}

export const NOT_CARRIED = 'appends were not carried into the new file';
const DECISIONS_KEPT = 100;
const COLUMNS = ['time', 'path', 'kind', 'carried', 'bytes', 'pid', 'command', 'reason'];
const LACKS_RIGHTS = reasonNotToCarry({ lacksRights: true }) ?? '';

export class CarryMonitor {
  readonly counts = { handles: 0, interleaved: 0, uncertain: 0, refused: 0 };
  private readonly bytes = { rewrite: 0, truncate: 0, write: 0, rename: 0 };
  private readonly latest: Decision[] = [];

  get report(): Report {
    return tableReport(COLUMNS, (reader) => visibleTo(reader, this.latest).map((decision) => ({ ...decision })));
  }

  carried(kind: CarryKind, path: string, who: Replacer, bytes: number): void {
    if (kind === 'handle') this.counts.handles++;
    else this.bytes[kind] += bytes;
    const reason = kind === 'handle' ? 'the file was open for appending' : "another job appended after this one's read";
    this.note({ path, kind, carried: true, bytes, ...who, reason });
  }

  refused(kind: CarryKind, path: string, who: Replacer, bytes: number, reason = LACKS_RIGHTS, where?: string): void {
    this.note({ path, kind, carried: false, bytes, ...who, reason: where ? `${reason} (${where})` : reason });
  }

  /** Of all refusals, only these are errors: the others are what a plain folder does, and are meant. */
  lackedRights(file: LiveFile, actor: Actor, outcome: string): void {
    this.counts.refused++;
    file.gaveUp(actor, outcome, new FsError('EACCES', LACKS_RIGHTS));
  }

  register({ counter }: OwnMetrics): void {
    const count = (name: keyof CarryMonitor['counts']) => () => this.counts[name];
    const bytes = "Bytes that were appended after a job's read, and kept when it replaced the file.";
    counter('carried_bytes_total', bytes, () => by('kind', this.bytes));
    counter('carried_handles_total', 'Append handles that went on in the file that took their name.', count('handles'));
    counter('interleaved_writes_total', "Writes that were put behind another's append.", count('interleaved'));
    counter('uncertain_carries_total', 'Carries that may have doubled lines.', count('uncertain'));
    counter('refused_carries_total', "Carries that the new file's permissions or links forbade.", count('refused'));
  }

  private note(facts: Omit<Decision, 'time'>): void {
    const decision = { time: new Date().toISOString(), ...facts, path: spell(facts.path) };
    const last = this.latest.at(-1);
    // Each write of a long rewrite moves the same appends again.
    const repeats = last?.kind === 'write' && last.carried && last.pid === decision.pid && last.path === decision.path;
    if (repeats && decision.kind === 'write' && decision.carried) this.latest.pop();
    if (this.latest.push(decision) > DECISIONS_KEPT) this.latest.shift();
  }
}
