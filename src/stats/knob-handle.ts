import { exitSignal } from '../sys/process.js';
import { Refusal } from '../vfs/errors.js';
import { after } from '../vfs/later.js';
import { quotas } from '../vfs/quotas.js';
import type { Caller, Later, Transfer } from '../vfs/types.js';
import type { GeneratedFile } from './generated-file.js';
import { SnapshotHandle } from './snapshot-handle.js';

const MAX_KNOB_TEXT = 1 << 20;
const NEWLINE = 0x0a;

/**
 * A writer of a generated file. Its text is handed over as soon as it ends a line, because shells
 * report a failed write and ignore a failed close. What is left is handed over at close.
 */
export class KnobHandle extends SnapshotHandle {
  private pieces: Buffer[] = [];
  private size = 0;

  constructor(private readonly knob: GeneratedFile) {
    super(knob);
  }

  write(data: Buffer, _offset: number, { caller }: Transfer): Later<number> {
    quotas.memory.take(caller, data.length, () => this.path());
    if ((this.size += data.length) > MAX_KNOB_TEXT) {
      this.pieces = [];
      throw new Refusal('EFBIG', this.path(), `a knob takes ${MAX_KNOB_TEXT} bytes at most`);
    }
    this.pieces.push(Buffer.from(data));
    const complete = data.at(-1) === NEWLINE && !this.knob.generator.multiline;
    return after(complete ? this.handOver(caller) : undefined, () => data.length);
  }

  override buffers(): Buffer[] {
    return [this.content, ...this.pieces];
  }

  flush(caller: Caller): Later<void> {
    if (this.pieces.length > 0 && exitSignal(caller.pid)) this.pieces = [];
    return this.pieces.length > 0 ? this.handOver(caller) : undefined;
  }

  override progress(): unknown[] {
    return [...super.progress(), this.pieces, this.size];
  }

  override resume(progress: unknown): void {
    super.resume(progress);
    [this.pieces, this.size] = (progress as unknown[]).slice(-2) as [Buffer[], number];
  }

  private handOver(caller: Caller): Later<void> {
    const text = Buffer.concat(this.pieces).toString();
    [this.pieces, this.size] = [[], 0];
    return this.knob.set(text, caller);
  }
}
