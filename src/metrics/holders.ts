const isSeveral = <T>(held: T | Set<T> | undefined): held is Set<T> => held instanceof Set;

/** The claims on each key. Nearly every key has one. */
export class Holders<Claim extends object> {
  private readonly claims = new Map<string, Claim | Set<Claim>>();

  add(key: string, claim: Claim): void {
    const held = this.claims.get(key);
    if (isSeveral(held)) held.add(claim);
    else this.claims.set(key, held && held !== claim ? new Set([held, claim]) : claim);
  }

  delete(key: string, claim: Claim): void {
    const held = this.claims.get(key);
    if (held === claim) this.claims.delete(key);
    else if (isSeveral(held) && held.delete(claim) && held.size === 1)
      for (const last of held) this.claims.set(key, last);
  }

  find(key: string, test: (claim: Claim) => boolean): Claim | undefined {
    const held = this.claims.get(key);
    if (!isSeveral(held)) return held && test(held) ? held : undefined;
    for (const claim of held) if (test(claim)) return claim;
    return undefined;
  }
}
