const isSeveral = <T>(held: T | Set<T> | undefined): held is Set<T> => held instanceof Set;

function groupOf(key: string): number {
  let sum = 0;
  for (let at = Math.max(key.length - 16, 0); at < key.length; at++) sum = (sum * 3 + key.charCodeAt(at)) & 0xffff;
  return sum % 37;
}

/** The claims on each key. Nearly every key has one. */
export class ClaimIndex<T extends object> {
  /** A Map grows in one step, which for 200,000 keys holds everyone up. So there are many, picked by a key's end. */
  private readonly maps = new Map<number, Map<string, T | Set<T>>>();

  add(key: string, claim: T): void {
    let claims = this.maps.get(groupOf(key));
    if (!claims) this.maps.set(groupOf(key), (claims = new Map<string, T | Set<T>>()));
    const held = claims.get(key);
    if (isSeveral(held)) held.add(claim);
    else claims.set(key, held && held !== claim ? new Set([held, claim]) : claim);
  }

  delete(key: string, claim: T): void {
    const claims = this.maps.get(groupOf(key));
    const held = claims?.get(key);
    if (held === claim) claims?.delete(key);
    else if (isSeveral(held) && held.delete(claim) && held.size === 1) for (const last of held) claims?.set(key, last);
  }

  all(key: string): Iterable<T> {
    const held = this.maps.get(groupOf(key))?.get(key);
    return isSeveral(held) ? held : held ? [held] : [];
  }

  find(key: string, test: (claim: T) => boolean): T | undefined {
    const held = this.maps.size > 0 ? this.maps.get(groupOf(key))?.get(key) : undefined;
    if (!isSeveral(held)) return held && test(held) ? held : undefined;
    for (const claim of held) if (test(claim)) return claim;
    return undefined;
  }
}
