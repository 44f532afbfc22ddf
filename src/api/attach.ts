/** Joining a mount that someone else serves. The mount may come and go: the program never waits or fails for it. */
import path from 'node:path';
import { whyNotName, type Answer, type Hello } from '../attach/protocol.js';
import { expected } from '../server/values.js';
import { whyNotTopName } from '../stats/paths.js';
import { within } from '../vfs/later.js';
import { encode } from './client.js';
import { checkRegistry, checkSwitch, Files, warn } from './files.js';
import { isPromClient, RegistryDiff } from './registry-diff.js';
import type { AttachOptions, Attachment, MetricsRegistry } from './types.js';

/** For a mount that is there and does not answer. */
const TIMEOUT_MS = 2000;

/** The mount adds up what each run has counted, so one registry must be one run, however often it attaches. */
const runs = new WeakMap<MetricsRegistry, string>();

const randomWord = () => `${Date.now().toString(36)}-${Math.random().toString(36).slice(2)}`;

function runOf(registry: MetricsRegistry): string {
  const run = runs.get(registry) ?? randomWord();
  runs.set(registry, run);
  return run;
}

class Attached extends Files implements Attachment {
  private leaving?: Promise<void>;
  private readonly diff = new RegistryDiff();

  constructor(
    mountpoint: string,
    hello: Omit<Hello, 'version'>,
    private readonly counted?: MetricsRegistry,
  ) {
    super(mountpoint, { ...hello, process: randomWord(), run: counted && runOf(counted) }, counted);
  }

  get attached(): boolean {
    return this.client.linked;
  }

  get problem(): string | undefined {
    if (this.attached) return undefined;
    return this.leaving ? 'it has detached' : (this.client.failure?.message ?? 'the mount does not answer');
  }

  async start(debug?: boolean): Promise<this> {
    const failure = await within(TIMEOUT_MS, this.client.start(), () => undefined);
    if (failure?.permanent) {
      this.client.close();
      throw new Error(`cannot attach to ${this.mountpoint}: ${failure.message}`);
    }
    if (debug) await this.startDebugThread();
    if (this.problem) warn(`not yet attached to ${this.mountpoint}, and still trying: ${this.problem}`);
    return this;
  }

  detach(): Promise<void> {
    return (this.leaving ??= this.leave().finally(() => this.client.close()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.detach();
  }

  protected override readRegistry(since?: number): Promise<Answer> {
    const { counted } = this;
    return counted && isPromClient(counted) ? this.diff.answer(counted, since) : super.readRegistry();
  }

  /** The bye carries what was counted since the last scrape. */
  private async leave(): Promise<void> {
    const nothing = () => undefined;
    // Its link would bring the folder back.
    await within(TIMEOUT_MS, this.debugThread?.stop(), nothing);
    const last = this.counted && this.attached ? this.metrics().catch(nothing) : undefined;
    const bye = { type: 'bye', text: (await within(TIMEOUT_MS, last, nothing))?.text } as const;
    await within(TIMEOUT_MS, this.client.leave(this.fits(encode(bye)) ? bye : { type: 'bye' }), nothing);
  }
}

/**
 * Puts the program's files under `NAME/` or `NAME/INSTANCE/` in a mount's stats tree, and its
 * registry into the scrape. If the mount is not there it resolves all the same, and keeps trying.
 */
export async function attach(mountpoint: string, options: AttachOptions): Promise<Attachment> {
  if (typeof mountpoint !== 'string' || mountpoint === '' || mountpoint.includes('\0'))
    throw new Error('the mountpoint must be the path of a folder');
  if (typeof options !== 'object' || (options as unknown) === null) expected("options like { name: 'shop' }", options);
  const { name, instance: given, registry, summaryTotals, debug, ...rest } = options;
  const instance = typeof given === 'number' ? String(given) : given === '' ? undefined : given;
  const problem =
    Object.keys(rest).map(
      (key) => `there is no option ${key}; use name, instance, registry, summaryTotals and debug`,
    )[0] ??
    whyNotName('the name', name) ??
    whyNotTopName(name) ??
    (instance === undefined ? undefined : whyNotName('the instance', instance));
  if (problem) throw new Error(`cannot attach to ${mountpoint}: ${problem}`);
  checkRegistry(registry);
  checkSwitch(debug, 'debug');
  checkSwitch(summaryTotals, 'summaryTotals');
  return new Attached(path.resolve(mountpoint), { name, instance, summaryTotals }, registry).start(debug);
}
