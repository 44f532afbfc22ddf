/**
 * The buffers that requests are read into, and the one that answers are built in.
 *
 * With a keeper they are shared memory, so a request is safe from the instant that the kernel hands it over, and a
 * later server finds it there. That needs nothing new of the kernel, and keeps the requests in their order.
 */
import { ALIGNMENT, SharedMemory } from '../../sys/linux/shared-memory.js';
import { checkpoint } from '../../vfs/checkpoint.js';
import { MAX_TRANSFER } from './protocol.js';

/** The first is for answers. */
const SLOT = MAX_TRANSFER + ALIGNMENT;
const SPARES = 4;

export class Buffers {
  private readonly memory = checkpoint.enabled ? SharedMemory.create('livefs requests') : undefined;
  private slots = 0;
  private readonly spares: Buffer[] = [];
  /** Shared ones that are not in use, and take no memory. */
  private readonly emptied: Buffer[] = [];
  readonly forAnswers = this.take();

  get fd(): number | undefined {
    return this.memory?.fd;
  }

  take(): Buffer {
    const spare = this.spares.pop() ?? this.emptied.pop();
    if (spare || !this.memory) return spare ?? Buffer.allocUnsafeSlow(SLOT);
    const buffer = this.memory.map(this.slots++ * SLOT, SLOT);
    // A request fails if the kernel has to find a page for it just when this process is being killed.
    return this.slots <= SPARES + 2 ? buffer.fill(0) : buffer;
  }

  giveBack(buffer: Buffer): void {
    if (this.spares.length < SPARES) this.spares.push(buffer);
    else if (this.memory) {
      this.memory.free(buffer);
      this.emptied.push(buffer);
    }
  }
}

/** The messages that an earlier server's buffers last held. Both kinds begin with their length, and a number at 8. */
export function messagesIn(fd: number, wanted: (unique: number, isAnswer: boolean) => boolean): Map<number, Buffer> {
  const memory = new SharedMemory(fd);
  const found = new Map<number, Buffer>();
  for (let at = 0, { size } = memory; at < size; at += SLOT) {
    const header = memory.read(at, 16);
    const unique = Number(header.readBigUInt64LE(8));
    if (unique !== 0 && !found.has(unique) && wanted(unique, at === 0))
      found.set(unique, memory.read(at, Math.min(header.readUInt32LE(0), SLOT)));
  }
  return found;
}
