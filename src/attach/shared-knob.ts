/** `NAME/PATH`, for a knob that instances have at `NAME/INSTANCE/PATH`. A write goes to all, and to those that come later. */
import { constants } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { GeneratedFile } from '../stats/generated-file.js';
import { DEFAULT_TIMEOUT_MS } from '../stats/paths.js';
import { callerFor } from '../vfs/callers.js';
import { messageOf } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import { printable } from '../vfs/names.js';
import { permits } from '../vfs/permissions.js';
import type { Caller } from '../vfs/types.js';
import { BuiltInFile } from './built-in-file.js';
import type { Instance } from './instance.js';
import { LONGEST_MS } from './program-files.js';

/** How long one blocked instance may keep a reader or a writer waiting. */
const STRAGGLER_MS = 1000;
/** Of processes that have had a value and are not linked now. They may be about to attach again. */
const MOST_ABSENT = 1000;

export interface KnobValue {
  readonly text: string;
  /** The processes that have had it. Each gets it once, since it may be a command, or have been changed since. */
  readonly given: Set<string>;
  /** Rises with each write. */
  readonly order: number;
}

interface Member {
  file: GeneratedFile;
  /** The order of the latest value that it was sent. */
  sent: number;
}

export class SharedKnob {
  readonly members = new Map<Instance, Member>();
  /** The latest that any instance accepted. */
  value?: KnobValue;
  file?: BuiltInFile;
  private writes = 0;
  /** The order of `value`, even once that is forgotten. */
  private accepted = 0;

  constructor(
    private readonly path: string,
    private readonly shown: string,
    /** Hears of each change to `value`. */
    private readonly changed: () => void,
  ) {}

  set(instance: Instance, file: GeneratedFile): void {
    const member = this.members.get(instance) ?? { file, sent: -1 };
    member.file = file;
    this.members.set(instance, member);
    this.catchUp(instance, member);
  }

  /** The file as it should be now: the same one, unless the members ask for another. It allows what they all do. */
  currentFile(): BuiltInFile | undefined {
    const files = Array.from(this.members.values(), ({ file }) => file);
    const owner = files[0]?.getattr();
    if (!owner) return undefined;
    const sameGroup = files.every((file) => file.getattr().gid === owner.gid);
    const mode = files.reduce((all, file) => all & file.getattr().mode, sameGroup ? 0o777 : 0o707);
    const multiline = files.some(({ generator }) => generator.multiline);
    const timeoutMs = Math.max(DEFAULT_TIMEOUT_MS, ...files.map(({ generator }) => generator.timeoutMs ?? 0));
    const had = this.file?.generator;
    if (
      had?.mode === mode &&
      had.owner?.gid === owner.gid &&
      had.multiline === multiline &&
      had.timeoutMs === timeoutMs
    )
      return this.file;
    const file: BuiltInFile = new BuiltInFile(this.shown, {
      ...{ mode, owner, multiline, timeoutMs, perUser: true },
      generate: (reader) => this.read(reader),
      write: (text) => {
        // Whoever opened it may not be allowed what has taken its place.
        if (file !== this.file) throw new Error('its instances have changed; open it again');
        return this.write(text);
      },
    });
    return file;
  }

  private async read(reader: Caller): Promise<string> {
    const textOf = async (file: GeneratedFile) => {
      if (!permits(file.getattr(), constants.R_OK, reader)) return '(not permitted)';
      return String(await within<Buffer | string>(STRAGGLER_MS, file.snapshot(callerFor(reader)), () => '(no answer)'));
    };
    const members = [...this.members].map(([{ identity }, { file }]) => ({ worker: identity.worker, file }));
    members.sort((a, b) => a.worker.localeCompare(b.worker, 'en', { numeric: true }));
    const texts = members.map(async ({ worker, file }) => {
      const text = await textOf(file).catch((error: unknown) => `(${printable(messageOf(error))})`);
      return text
        .replace(/\n$/, '')
        .split('\n')
        .map((line) => `${worker}: ${line}\n`)
        .join('');
    });
    return (await Promise.all(texts)).join('');
  }

  private async write(text: string): Promise<void> {
    const value = { text, given: new Set<string>(), order: ++this.writes };
    const waiting = new Set(this.members.keys());
    const refusals: string[] = [];
    const answers = Array.from(this.members, async ([instance, member]) => {
      const refusal = await this.send(instance, member, value);
      waiting.delete(instance);
      if (refusal) refusals.push(`${instance.tree.prefix}: ${refusal}`);
    });
    await Promise.race([
      Promise.all(answers),
      Promise.race(answers).then(() => sleep(STRAGGLER_MS, 0, { ref: false })),
    ]);
    for (const instance of waiting) instance.report(`it has not answered a write to ${this.shown}, which still stands`);
    if (refusals.length > 0) throw new Error(refusals.join('; '));
    if (value.given.size === 0) throw new Error('its instances have gone');
  }

  private catchUp(instance: Instance, member: Member): void {
    const { value } = this;
    if (!value || member.sent >= value.order || value.given.has(instance.process)) return;
    void this.send(instance, member, value).then(
      (refusal) => refusal && instance.report(`it refused what was written to ${this.shown}: ${refusal}`),
    );
  }

  /** Gives the reason of a refusal. The question has no deadline to speak of, so a blocked process gets it in the end. */
  private async send(instance: Instance, member: Member, value: KnobValue): Promise<string | undefined> {
    member.sent = value.order;
    const refusal = await instance.link
      .ask({ type: 'write', path: this.path, text: value.text }, LONGEST_MS)
      .then(() => undefined, messageOf);
    if (refusal !== undefined && this.members.get(instance) !== member) return undefined;
    value.given.add(instance.process);
    member.file.notify();
    this.file?.notify();
    if (refusal === undefined && value.order > this.accepted) {
      [this.value, this.accepted] = [value, value.order];
      for (const [other, its] of this.members) this.catchUp(other, its);
    }
    if (value === this.value) this.trim(value);
    return refusal;
  }

  private trim({ given }: KnobValue): void {
    const most = this.members.size + MOST_ABSENT;
    const linked = new Set(given.size > most ? Array.from(this.members.keys(), ({ process }) => process) : []);
    for (const process of given) if (given.size > most && !linked.has(process)) given.delete(process);
    this.changed();
  }
}
