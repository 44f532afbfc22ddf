/** What is changed in a registry's text as it is read. */
import type { Relabel } from '../metrics/family-draft.js';
import type { Labels } from '../metrics/model.js';
import type { Identity } from './identity.js';
import { isSummed } from './totals.js';

/** A label of the program's own that has one of our names is renamed, as Prometheus does it. */
export function relabeller({ app, worker }: Identity): Relabel {
  return (labels, type) => {
    const ours: Labels =
      isSummed(type) || !worker
        ? [['app', app]]
        : [
            ['app', app],
            ['worker', worker],
          ];
    const free = (name: string): string => (labels.some(([each]) => each === name) ? free(`exported_${name}`) : name);
    const theirs = labels.flatMap(([name, value]): Labels => {
      const clash = ours.find(([each]) => each === name);
      return !clash ? [[name, value]] : clash[1] === value ? [] : [[free(name), value]];
    });
    return [...theirs, ...ours];
  };
}

/**
 * Python's client declares a gauge histogram a histogram, which would be summed as if it only rose. Its `_gcount` gives
 * it away. The buckets become a gauge, on the same lines.
 */
export function withGaugeHistograms(text: string): string {
  if (!text.includes('_gcount')) return text;
  const names = new Set(Array.from(text.matchAll(/^# TYPE (\S+)_gcount gauge$/gm), ([, name]) => name));
  return text.replace(/^# (HELP|TYPE) (\S+) (.*)/gm, (line, keyword: string, name: string, rest: string) => {
    if (keyword === 'HELP') return names.has(name) ? `# HELP ${name}_bucket ${rest}` : line;
    return names.has(name) && rest === 'histogram' ? `# TYPE ${name}_bucket gauge` : line;
  });
}
