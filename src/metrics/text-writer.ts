import { escapeText, type Family } from './model.js';

export type Format = 'prometheus' | 'openmetrics';

export const CONTENT_TYPES: Record<Format, string> = {
  prometheus: 'text/plain; version=0.0.4; charset=utf-8',
  openmetrics: 'application/openmetrics-text; version=1.0.0; charset=utf-8',
};

/** A family whose series are joined. Sample lines are the same in both formats. */
export interface Block extends Omit<Family, 'series'> {
  readonly body: string;
}

export function blockOf({ name, type, help, series }: Family): Block {
  return { name, type, help, body: series.map(({ text }) => text).join('') };
}

/**
 * OpenMetrics names a counter without its `_total`. One that has no such ending, or whose shorter
 * name is taken, is declared `unknown`, so that a series has the same name in both formats.
 */
function openMetricsHeading({ name, type }: Block, isTaken: (name: string) => boolean): [name: string, type: string] {
  if (type !== 'counter') return [name, type === 'untyped' ? 'unknown' : type];
  const stem = /^(.+)_total$/.exec(name)?.[1];
  return stem === undefined || isTaken(stem) ? [name, 'unknown'] : [stem, type];
}

export function writeMetrics(blocks: readonly Block[], format: Format, isTaken: (name: string) => boolean): string {
  const open = format === 'openmetrics';
  const parts = blocks.map((block) => {
    const [name, type] = open ? openMetricsHeading(block, isTaken) : [block.name, block.type];
    return `${block.help ? `# HELP ${name} ${escapeText(block.help, open)}\n` : ''}# TYPE ${name} ${type}\n${block.body}`;
  });
  return parts.join('') + (open ? '# EOF\n' : '');
}
