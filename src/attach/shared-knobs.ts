/** The shared knobs of one name: where they lie in its folder, and their values in the state. */
import { constants } from 'node:fs';
import type { MemoryFolder } from '../stats/folder.js';
import { GeneratedFile } from '../stats/generated-file.js';
import { PathMap, whyNotOwnPath } from '../stats/paths.js';
import type { Entry, Item, State } from '../stats/state/index.js';
import { StatsTree } from '../stats/tree.js';
import { fail, messageOf, Refusal } from '../vfs/errors.js';
import { permits } from '../vfs/permissions.js';
import { joinPath, splitPath, toName, toText } from '../vfs/names.js';
import type { Caller, Node } from '../vfs/types.js';
import type { Instance } from './instance.js';
import type { Parts } from './parts.js';
import { SharedKnob } from './shared-knob.js';

/** The key goes on with the name, a slash and the knob's path. */
export const KNOB_PREFIX = 'knob/';
/** About what a value takes beside its text. */
const VALUE_BYTES = 1024;

export class SharedKnobs {
  /** What the service's folder has beside its instances. */
  readonly tree: StatsTree;
  private readonly knobs = new Map<string, SharedKnob>();
  private readonly shown = new PathMap<SharedKnob>();
  /** The memory that each remembered value holds. */
  private readonly held = new Map<string, number>();

  constructor(
    private readonly name: string,
    private readonly uid: number,
    prefix: string,
    private readonly parts: Parts,
    private readonly state?: State,
  ) {
    this.tree = new StatsTree(prefix, undefined, { uid, gid: 0 });
  }

  showIn(folder: MemoryFolder): void {
    folder.fallbacks = this.tree.root.children;
    this.allowUnlink(folder, '');
  }

  /** An instance has defined a path, or removed it, or said that it has changed. */
  update(instance: Instance, path: string, node: Node | undefined): void {
    const known = this.knobs.get(path);
    if (known && known.members.get(instance)?.file === node) return known.file?.notify();
    if (node instanceof GeneratedFile && node.generator.write) this.knobAt(path).set(instance, node);
    else if (!known?.members.delete(instance)) return;
    this.place(path);
  }

  restore(path: string, { data, body }: Item): void {
    const text = Buffer.concat(body).toString();
    this.knobAt(path).value = { text, given: new Set(data.given as string[]), order: 0 };
    this.held.set(path, text.length + VALUE_BYTES);
    this.parts.budgets.of(this.uid).addBytes(text.length + VALUE_BYTES);
  }

  *everything(): Iterable<Entry> {
    for (const path of this.held.keys()) yield this.entryOf(path);
  }

  drop(): void {
    for (const path of this.held.keys()) this.forget(path);
  }

  private knobAt(path: string): SharedKnob {
    const knob = this.knobs.get(path) ?? new SharedKnob(path, this.tree.shown(toName(path)), () => this.remember(path));
    this.knobs.set(path, knob);
    return knob;
  }

  /** Where one instance has a knob `a` and another `a/b`, the first stays. */
  private place(path: string): void {
    const knob = this.knobAt(path);
    const free = path.split('/')[0] !== 'metrics' && !whyNotOwnPath(path, this.shown);
    const [before, file] = [knob.file, free ? knob.currentFile() : undefined];
    knob.file = file;
    if (knob.members.size === 0 && !knob.value) this.knobs.delete(path);
    if (file === before) return file?.notify();
    this.shown.set(path, file && knob);
    if (!file) return this.tree.remove(toName(path));
    this.tree.put(toName(path), file);
    const [parent] = splitPath(path);
    const folder = this.tree.get(toName(parent));
    if (parent !== '' && folder) this.allowUnlink(folder, parent);
  }

  /** `rm` forgets a value, and the knob stays. */
  private allowUnlink(folder: Node, location: string): void {
    folder.unlink = (name: string, caller: Caller) => {
      const path = joinPath(location, toText(name));
      const file = this.shown.get(path)?.file ?? fail('EPERM');
      if (!permits(file.getattr(), constants.W_OK, caller)) fail('EACCES');
      this.forget(path);
    };
  }

  private remember(path: string): void {
    const bytes = (this.knobs.get(path)?.value?.text.length ?? 0) + VALUE_BYTES;
    const shown = this.tree.shown(toName(path));
    try {
      this.parts.budgets.of(this.uid).countBytes(shown, bytes - (this.held.get(path) ?? 0));
    } catch (error) {
      const refusal = new Refusal('ENOSPC', shown, `later instances will not get this value: ${messageOf(error)}`);
      this.parts.activity.failed(refusal, { uid: this.uid, pid: 0 });
      return this.forget(path);
    }
    this.held.set(path, bytes);
    this.state?.write(...this.entryOf(path));
  }

  private forget(path: string): void {
    const knob = this.knobs.get(path);
    if (knob) knob.value = undefined;
    if (knob?.members.size === 0) this.knobs.delete(path);
    this.parts.budgets.of(this.uid).addBytes(-(this.held.get(path) ?? 0));
    if (this.held.delete(path)) this.state?.write({ drop: [this.keyOf(path)] });
  }

  private entryOf(path: string): Entry {
    const { text = '', given = [] } = this.knobs.get(path)?.value ?? {};
    return [{ set: this.keyOf(path), data: { given: [...given] } }, Buffer.from(text)];
  }

  private keyOf(path: string): string {
    return `${KNOB_PREFIX}${this.name}/${path}`;
  }
}
