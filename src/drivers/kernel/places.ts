const SMALLEST = 64;

/** Spreads whole numbers, also large ones and those that differ only in their high bits. It is never 0. */
function hashOf(key: number): number {
  const mixed = Math.imul(key ^ Math.imul(key / 2 ** 32, 0x85ebca6b), 0x9e3779b1);
  return (mixed ^ (mixed >>> 15)) | (1 << 31);
}

/**
 * Finds where something is kept by a number, in a third of the memory that a Map takes and outside the collector's heap.
 * It holds only a hash of each key, so it may offer the places of other keys too.
 */
export class Places {
  size = 0;
  /** A hash and a place for each slot. What finds its own slot taken has the next that is free. */
  private slots = new Int32Array(SMALLEST * 2);

  /** A place is a whole number below 2³¹. */
  add(key: number, place: number): void {
    if (++this.size * 8 > this.slots.length * 3) this.resize(this.slots.length * 2);
    this.put(hashOf(key), place);
  }

  find(key: number, isWanted: (place: number) => boolean): number | undefined {
    const at = this.slotOf(key, isWanted);
    return at === undefined ? undefined : this.slots[at + 1];
  }

  delete(key: number, place: number): void {
    const { slots } = this;
    let gap = this.slotOf(key, (each) => each === place);
    if (gap === undefined) return;
    // A search stops at a free slot, so those that have passed this one move up.
    for (let at = this.next(gap), hash; (hash = slots[at]); at = this.next(at)) {
      if (this.wrap(at - hash * 2) < this.wrap(at - gap)) continue;
      slots.copyWithin(gap, at, at + 2);
      gap = at;
    }
    slots[gap] = 0;
    if (--this.size * 16 < slots.length && slots.length > SMALLEST * 2) this.resize(slots.length / 2);
  }

  private slotOf(key: number, isWanted: (place: number) => boolean): number | undefined {
    const { slots } = this;
    const hash = hashOf(key);
    for (let at = this.wrap(hash * 2); slots[at]; at = this.next(at))
      if (slots[at] === hash && isWanted(slots[at + 1] ?? 0)) return at;
    return undefined;
  }

  private put(hash: number, place: number): void {
    let at = this.wrap(hash * 2);
    while (this.slots[at]) at = this.next(at);
    this.slots[at] = hash;
    this.slots[at + 1] = place;
  }

  private resize(length: number): void {
    const old = this.slots;
    this.slots = new Int32Array(length);
    for (let at = 0, hash; at < old.length; at += 2) if ((hash = old[at])) this.put(hash, old[at + 1] ?? 0);
  }

  private wrap(at: number): number {
    return at & (this.slots.length - 1);
  }

  private next(at: number): number {
    return this.wrap(at + 2);
  }
}
