/** Counts a file's changes, and wakes those who `poll()` it. */
export class ChangeCounter {
  version = 0;
  /** Made when needed: there can be 100,000 files, and few are ever polled. */
  private sleepers?: Map<object, () => void>;

  announce(): void {
    this.version++;
    const { sleepers } = this;
    this.sleepers = undefined;
    for (const wake of sleepers?.values() ?? []) wake();
  }

  watch(handle: object, wake: (() => void) | undefined): void {
    if (wake) (this.sleepers ??= new Map()).set(handle, wake);
  }

  unwatch(handle: object): void {
    this.sleepers?.delete(handle);
  }
}
