/** Observations, as a histogram counts them. */
import type { Spread } from './model.js';

/** prom-client's, which does not export them. */
export const DEFAULT_BUCKETS: readonly number[] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];

export class Buckets implements Spread {
  readonly bounds: readonly number[];

  /** `values` has, for each bound and then for +Inf, how many observations were at most that. */
  constructor(
    finite: readonly number[],
    readonly values = new Array<number>(finite.length + 1).fill(0),
    public sum = 0,
  ) {
    this.bounds = [...finite, Infinity];
  }

  get count(): number {
    return this.values.at(-1) ?? 0;
  }

  observe(value: number): void {
    const { bounds, values } = this;
    for (let at = bounds.length - 1; value <= (bounds[at] ?? NaN); at--) values[at] = (values[at] ?? 0) + 1;
    this.sum += value;
  }

  /** Counts under other bounds cannot be added, and are left out. */
  add({ bounds, values, sum }: Buckets): this {
    if (bounds.length !== this.bounds.length || bounds.some((bound, at) => bound !== this.bounds[at])) return this;
    values.forEach((count, at) => (this.values[at] = (this.values[at] ?? 0) + count));
    this.sum += sum;
    return this;
  }
}
