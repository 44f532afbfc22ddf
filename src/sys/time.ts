const BILLION = 1_000_000_000n;

/** Splits nanoseconds as a timespec does: the second part is never negative. */
export function toTimespec(time: bigint): [seconds: bigint, nanoseconds: number] {
  const rest = ((time % BILLION) + BILLION) % BILLION;
  return [(time - rest) / BILLION, Number(rest)];
}

export function fromTimespec(seconds: bigint, nanoseconds: number): bigint {
  return seconds * BILLION + BigInt(nanoseconds);
}
