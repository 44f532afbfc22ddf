/** Prometheus 3 lets a name be any text. A scraper says in which of four ways it wants the unusual ones. */

export const ESCAPINGS = ['underscores', 'allow-utf-8', 'dots', 'values'] as const;
export type Escaping = (typeof ESCAPINGS)[number];

export const METRIC_NAME = /^[a-zA-Z_:][a-zA-Z0-9_:]*$/;
export const LABEL_NAME = /^[a-zA-Z_][a-zA-Z0-9_]*$/;

/** A name that fits `usual` is the same in every escaping, as with Prometheus's own Go client. */
export function spellName(name: string, escaping: Escaping, usual = METRIC_NAME): string {
  if (escaping === 'allow-utf-8' || usual.test(name)) return name;
  const spelled = name.replace(/[^a-zA-Z]/gu, (character, index: number) => {
    if (character === '_') return escaping === 'underscores' ? '_' : '__';
    if (usual.test(index === 0 ? character : `_${character}`)) return character;
    if (escaping === 'values') return `_${(character.codePointAt(0) ?? 0).toString(16)}_`;
    return escaping === 'underscores' ? '_' : character === '.' ? '_dot_' : '__';
  });
  return escaping === 'values' ? `U__${spelled}` : spelled;
}

/** Every way in which some scraper sees a metric's name. */
export function spellingsOf(name: string): string[] {
  return METRIC_NAME.test(name) ? [name] : [...new Set(ESCAPINGS.map((escaping) => spellName(name, escaping)))];
}
