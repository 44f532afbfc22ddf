import picomatch from 'picomatch';
import { toText } from './names.js';

/** A test of byte-string paths. Dot files match, and a glob with no slash matches at any depth. */
export function compileGlob(glob: string): (path: string) => boolean {
  const anyDepth = !glob.includes('/');
  const pattern = picomatch.makeRe(glob.replace(/^\.?\//, ''), { dot: true, flags: 's' });
  return (path) => {
    const text = toText(path);
    // picomatch lets no wildcard match a line break, so it would be a way round a rule.
    return pattern.test((anyDepth ? text.slice(text.lastIndexOf('/') + 1) : text).replace(/[\r\n]/g, ' '));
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
}
