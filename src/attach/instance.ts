/** One attached process: its files, and the asking of its registry. */
import type { Relabel } from '../metrics/family-draft.js';
import type { Family, MetricError } from '../metrics/model.js';
import { Samples } from '../metrics/samples.js';
import type { Steps } from '../metrics/steps.js';
import { lineBeyond, parseMetrics, type Memory } from '../metrics/text-parser.js';
import type { MemoryNode } from '../stats/folder.js';
import type { StatsTree } from '../stats/tree.js';
import { cpuSecondsOf } from '../sys/cpu-time.js';
import { processOf } from '../sys/process.js';
import { messageOf, Refusal } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import type { Later } from '../vfs/types.js';
import { EventLoopLag } from './event-loop-lag.js';
import type { Identity } from './identity.js';
import { textField, type Fields, type Link, type LinkHandler, type Peer } from './link.js';
import type { Parts } from './parts.js';
import { ProgramFiles } from './program-files.js';
import { relabeller, withGaugeHistograms } from './relabel.js';

/** A scrape stops waiting once nobody has answered for this long. */
export const QUIET_MS = 250;
const ANSWER_MS = 5000;
/** A slow registry's answer serves the next scrape, if that comes within this time. */
const STALE_MS = 120_000;
const PROBLEMS_KEPT = 20;
/** About what is kept of an answer, for each of its characters. */
const BYTES_PER_CHARACTER = 4;

/** What an instance needs of its name. */
export interface Aggregator {
  /** How many samples one answer may have. */
  room(): number;
  /** Runs `read` in its turn, adds its counters and histograms to the totals, and makes the rest the instance's `latest`. */
  take(instance: Instance, read: Steps<Family[]>): Later<void>;
  changed(instance: Instance, path: string, node: MemoryNode | undefined): void;
  left(instance: Instance, graceful: boolean): void;
}

export class Instance implements LinkHandler {
  readonly trusted = false;
  readonly since = Date.now();
  readonly files: ProgramFiles;
  /** The gauges and summaries of its latest answer, while that counts. */
  latest?: { readonly families: readonly Family[]; readonly at: number };
  /** All of its latest answer, with nothing summed. */
  own?: readonly Family[];
  /** Whether it answered the latest scrape. */
  up = true;
  samples = 0;
  readonly lag = new EventLoopLag();
  readonly pid: number;
  /** The answer that it owes. */
  private asking?: Promise<void>;
  private gone = false;
  /** The memory that its latest answer is taken to hold. */
  private held = 0;
  private slow = false;
  private missed = false;
  /** Its latest answer, if that had a mark and no fault, and has been read. */
  private base?: { readonly mark: number; readonly samples: Samples };
  private readonly memory: Memory = new Map();
  private readonly relabel: Relabel;
  private readonly reported = new Set<string>();

  constructor(
    readonly identity: Identity,
    readonly peer: Peer,
    readonly link: Link,
    readonly tree: StatsTree,
    private readonly aggregator: Aggregator,
    private readonly parts: Parts,
  ) {
    this.files = new ProgramFiles(
      tree,
      link,
      peer,
      parts.settings.streamSize,
      parts.budgets.of(peer.uid),
      (path, node) => aggregator.changed(this, path, node),
    );
    this.relabel = relabeller(identity);
    this.pid = processOf(peer.pid);
  }

  /** Tells it from other processes, over any number of links. */
  get process(): string {
    return this.identity.process ?? this.identity.run ?? `pid ${this.pid}`;
  }

  /** Waits for the answer that a round went on without. */
  answered(): Later<void> {
    return this.asking;
  }

  /** The system is asked where it tells, since the busiest process is the one that does not answer. */
  get cpuSeconds(): number | undefined {
    const isCpu = ({ name }: Family) => name.endsWith('process_cpu_seconds_total');
    return cpuSecondsOf(this.pid) ?? this.own?.find(isCpu)?.series[0]?.value;
  }

  receive(message: Fields): void {
    this.files.receive(message);
  }

  hold(bytes: number): void {
    this.parts.budgets.of(this.peer.uid).countBytes(this.tree.prefix, bytes);
  }

  /** The same fault comes back with every scrape, and would soon be all that `self/errors` has. */
  report(problem: string): void {
    if (this.reported.has(problem)) return;
    if (this.reported.size >= PROBLEMS_KEPT) this.reported.clear();
    this.reported.add(problem);
    this.parts.activity.failed(new Refusal('EINVAL', this.tree.prefix, problem), this.peer);
  }

  async ended(bye?: Fields): Promise<void> {
    this.gone = true;
    this.files.removeAll();
    // What it counted since the last scrape. It stands in line before anything of a later link with the same run.
    const counted = typeof bye?.text === 'string' && this.identity.run ? this.take(bye) : undefined;
    this.aggregator.left(this, bye !== undefined);
    await counted;
    this.holdAnswer(0);
  }

  /** Asks its registry, unless it still owes an answer. Gives the answer's arrival, if a scrape should wait for it. */
  ask(): Promise<void> | undefined {
    if (!this.identity.run || this.asking) return undefined;
    if (!this.slow || Date.now() - (this.latest?.at ?? 0) > STALE_MS) this.latest = undefined;
    this.missed = false;
    this.asking = this.answer().finally(() => (this.asking = undefined));
    return this.slow ? undefined : this.asking;
  }

  /** The reader takes what there is. */
  conclude(forEndpoint: boolean): void {
    if (forEndpoint && this.latest) this.lag.scraped();
    this.missed = this.asking !== undefined;
    this.up = !this.identity.run || this.latest !== undefined;
  }

  private async answer(): Promise<void> {
    const asked = performance.now();
    const { mark: since, samples } = this.base ?? {};
    this.base = undefined;
    try {
      const answer = await within(ANSWER_MS, this.link.ask({ type: 'metrics', since }, ANSWER_MS), () => undefined);
      this.slow = !answer || (this.missed && performance.now() - asked > QUIET_MS);
      if (answer) void this.take(answer, samples);
      else this.failed(new Error(`it gave no answer within ${ANSWER_MS} ms`));
    } catch (error) {
      // One that answers with an error is there again, and worth waiting for.
      this.slow = false;
      if (!this.gone) this.failed(error);
    }
  }

  private async take(answer: Fields, earlier?: Samples): Promise<void> {
    try {
      const { changes, mark } = answer;
      const text = textField(answer, 'text') ?? '';
      if (!Array.isArray(changes)) this.holdAnswer(text.length * BYTES_PER_CHARACTER);
      await this.aggregator.take(
        this,
        Array.isArray(changes) ? this.change(earlier, changes, mark) : this.read(text, mark),
      );
    } catch (error) {
      this.failed(error);
    }
    if (this.gone) this.holdAnswer(0);
  }

  private holdAnswer(bytes: number): void {
    this.hold(bytes - this.held);
    this.held = bytes;
  }

  private failed(error: unknown): void {
    this.latest = this.own = undefined;
    this.report(`its registry is left out: ${messageOf(error)}`);
  }

  private *change(samples: Samples | undefined, changes: unknown[], mark: unknown): Steps<Family[]> {
    if (!samples) throw new Error('it sent changes, and the question had no since');
    const families = yield* samples.changed(changes);
    if (typeof mark === 'number') this.base = { mark, samples };
    return families;
  }

  private *read(text: string, mark: unknown): Steps<Family[]> {
    const excess = yield* lineBeyond(text, this.aggregator.room());
    if (excess) throw this.parts.catalog.full(excess);
    let first: MetricError | undefined;
    const skip = (fault: MetricError) => void (first ??= fault);
    const base = typeof mark === 'number' ? { mark, samples: new Samples() } : undefined;
    const families = yield* parseMetrics(withGaugeHistograms(text), {
      skip,
      memory: this.memory,
      relabel: this.relabel,
      samples: base?.samples,
    });
    this.base = first ? undefined : base;
    if (first && families.length === 0) throw new Error(`line ${first.line}: ${first.message}`);
    if (first) this.report(`line ${first.line} of its registry is left out: ${first.message}`);
    return families;
  }
}
