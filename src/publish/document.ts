/** Publications that are replaced whole: `values/` and `textfile/`. */
import { MetricError, type Family } from '../metrics/model.js';
import { parseMetrics } from '../metrics/text-parser.js';
import { SnapshotHandle } from '../stats/snapshot-handle.js';
import type { Actor } from '../vfs/activity.js';
import { writes } from '../vfs/flags.js';
import type { Caller, Handle, Later } from '../vfs/types.js';
import { DraftHandle, type Drafted } from './draft-handle.js';
import { seriesAt } from './naming.js';
import { Publication } from './publication.js';
import { decodeText, readNumber } from './text.js';

export abstract class Document extends Publication implements Drafted {
  private content: Buffer = Buffer.alloc(0);

  /** With `actor`, content that is kept but not exported is reported. */
  protected abstract interpret(path: string, content: Buffer, actor?: Actor): readonly Family[];

  protected get size(): number {
    return this.content.length;
  }

  snapshot(): Buffer {
    return this.content;
  }

  check(content: Buffer): void {
    this.checked((path) => this.interpret(path, content));
  }

  accept(content: Buffer, actor: Actor): void {
    this.revive();
    const families = this.checked((path) => this.interpret(path, content, actor));
    const changed = this.blank || !content.equals(this.content);
    this.content = content;
    this.updated(families, changed);
  }

  protected familiesAt(path: string, actor: Actor): readonly Family[] {
    return this.interpret(path, this.content, actor);
  }

  protected openHandle(flags: number, caller: Caller): Later<Handle> {
    return writes(flags) || this.blank ? new DraftHandle(this, flags, caller) : new SnapshotHandle(this).opened(caller);
  }

  protected truncate(size: number, caller: Caller): void {
    this.refusing(this.location, () => this.accept(this.content.subarray(0, size), caller));
  }
}

export class Value extends Document {
  protected interpret(path: string, content: Buffer, actor?: Actor): Family[] {
    return content.length === 0
      ? []
      : this.unlessUnfit(actor, () => seriesAt(path, 'gauge', readNumber(decodeText(content))));
  }
}

export class Textfile extends Document {
  /** The text is parsed at close, to report errors, and needed again at the last close. */
  private parsed?: { readonly content: WeakRef<Buffer>; readonly result: Family[] | MetricError };

  protected interpret(path: string, content: Buffer): Family[] {
    if (!path.endsWith('.prom')) return [];
    if (this.parsed?.content.deref() !== content)
      this.parsed = { content: new WeakRef(content), result: parseOrError(content) };
    const { result } = this.parsed;
    if (result instanceof MetricError) throw result;
    return result;
  }
}

function parseOrError(content: Buffer): Family[] | MetricError {
  try {
    return parseMetrics(decodeText(content));
  } catch (error) {
    if (error instanceof MetricError) return error;
    throw error;
  }
}
