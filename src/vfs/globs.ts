import picomatch from 'picomatch';
import { linearTest } from './linear-regexp.js';
import { toText } from './names.js';

/** Plain text around one star at most leaves V8's faster engine nothing to try twice. */
const SIMPLE = /^[\w./~#-]*(?:\*[\w./~#-]*)?$/;
/** At these endings picomatch steps over the end of the glob, and never stops. */
const ENDLESS = /\\{4}$|\[.(?:alnum|alpha|ascii|blank|cntrl|x?digit|graph|lower|print|punct|space|upper|word):$/s;

/**
 * A test of byte-string paths, whose time is linear in their length. Dot files match, and a glob with no slash matches at
 * any depth.
 */
export function compileGlob(glob: string): (path: string) => boolean {
  if (ENDLESS.test(glob)) throw new SyntaxError(`${glob} ends in the middle of an escape or a class`);
  const anyDepth = !glob.includes('/');
  const pattern = picomatch.makeRe(glob.replace(/^\.?\//, ''), { dot: true, flags: 's' });
  const matches = SIMPLE.test(glob) ? (text: string) => pattern.test(text) : linearTest(pattern.source);
  return (path) => {
    const text = toText(path);
    // picomatch lets no wildcard match a line break, so it would be a way round a rule.
    return matches((anyDepth ? text.slice(text.lastIndexOf('/') + 1) : text).replace(/[\r\n]/g, ' '));
  };
}

/** Globs with a value each. The last that matches wins. */
export class GlobRules<T> {
  private readonly rules: { matches: (path: string) => boolean; value: T }[];

  constructor(rules: readonly (readonly [glob: string, value: T])[]) {
    this.rules = rules.map(([glob, value]) => ({ matches: compileGlob(glob), value }));
  }

  /** Rules that say yes, or no where the glob starts with `!`. */
  static switches(globs: readonly string[]): GlobRules<boolean> {
    return new GlobRules(globs.map((glob) => (glob.startsWith('!') ? [glob.slice(1), false] : [glob, true])));
  }

  get empty(): boolean {
    return this.rules.length === 0;
  }

  find(path: string): T | undefined {
    return this.rules.findLast((rule) => rule.matches(path))?.value;
  }

  /** For something that goes by several names. */
  findAny(paths: readonly string[]): T | undefined {
    return this.rules.findLast((rule) => paths.some(rule.matches))?.value;
  }
}
