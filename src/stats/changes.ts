/** Counts a file's changes, and wakes those who `poll()` it. */
export class Changes {
  version = 0;
  private readonly sleepers = new Map<object, () => void>();

  announce(): void {
    this.version++;
    const wakes = [...this.sleepers.values()];
    this.sleepers.clear();
    for (const wake of wakes) wake();
  }

  watch(handle: object, wake: (() => void) | undefined): void {
    if (wake) this.sleepers.set(handle, wake);
  }

  unwatch(handle: object): void {
    this.sleepers.delete(handle);
  }
}
