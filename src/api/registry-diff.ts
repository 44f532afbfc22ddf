/** Parsing a registry's text is most of a scrape's time. So while only values change, only those are sent. */
import type { Answer } from '../attach/protocol.js';

/** A sample with nothing after its value: no timestamp, and no exemplar. */
const SAMPLE = /^([^#\s{]+(?:\{(?:[^"}]|"(?:[^"\\]|\\.)*")*\})? )(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)$/;

/** Each changed line's number and value, unless anything else has changed. */
function changedValues(before: readonly string[], lines: readonly string[]): number[] | undefined {
  if (before.length !== lines.length) return undefined;
  const changes: number[] = [];
  for (let at = 0; at < lines.length; at++) {
    if (lines[at] === before[at]) continue;
    const [, series, value] = SAMPLE.exec(lines[at] ?? '') ?? [];
    if (!series || !before[at]?.startsWith(series) || !Number.isFinite(Number(value))) return undefined;
    changes.push(at + 1, Number(value));
  }
  return changes;
}

export class RegistryDiff {
  private lines: readonly string[] = [];
  private mark = 0;

  /** `since` is the mark of an answer that the mount still has. */
  answer(text: string, since?: number): Answer {
    const lines = text.split('\n');
    const changes = since === this.mark ? changedValues(this.lines, lines) : undefined;
    this.lines = lines;
    return { ...(changes ? { changes } : { text }), mark: ++this.mark };
  }
}
