/** The process that reads logs. No line, pattern or frozen disk can hold up the mount from here. */
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Report, Saved, ToReader } from './index.js';
import { definitionOf, LogMetric, matcherFor } from './rules.js';
import { Tailer } from './tailer.js';

const REPORT_MS = 1000;
/** A question is answered after this, however much is still to be read. */
const CATCH_UP_MS = 500;
/** Lines that come one by one are read in batches. */
const GATHER_MS = 10;

const metrics = new Map<string, LogMetric>();
const tailers = new Map<string, Tailer>();
let reported = '';
let waking: NodeJS.Timeout | undefined;

function step(): boolean {
  let more = false;
  for (const tailer of tailers.values()) more = tailer.step() || more;
  return more;
}

async function read(deadline = Infinity): Promise<void> {
  while (step() && Date.now() < deadline) await nextTurn();
}

function wake(): void {
  waking ??= setTimeout(() => void read().then(() => (waking = undefined)), GATHER_MS);
}

/** Totals and positions go together, so that a reader who starts from them counts each line once. */
function report(answers?: number): void {
  const logs = Array.from(tailers, ([path, { progress, problem }]) => ({ path, problem, ...progress }));
  const news = JSON.stringify(logs.map((log) => ({ ...log, checkedAt: 0 })));
  const all = [...metrics.values()];
  const saved: Saved | undefined = news === reported ? undefined : { logs, metrics: all.map((each) => each.saved()) };
  const overflowed = all.filter(({ hasOverflowed }) => hasOverflowed).map(({ rule }) => rule.name);
  reported = news;
  if (saved || answers !== undefined)
    process.send?.({ saved, overflowed, answers } satisfies Report, undefined, undefined, () => undefined);
}

async function answer(question: number): Promise<void> {
  const deadline = Date.now() + CATCH_UP_MS;
  await read(deadline);
  const wait = Math.max(...Array.from(tailers.values(), ({ waitsUntil }) => waitsUntil)) - Date.now();
  if (wait > 0) await sleep(wait + 1).then(() => read(deadline));
  report(question);
}

process.title = 'livefs logs';
process.on('disconnect', () => process.exit());
process.on('message', (message: ToReader) => {
  if (typeof message === 'number') return void answer(message);
  for (const { path, file, rules } of message.logs) {
    const matchers = rules.map((rule) => {
      const saved = message.saved?.metrics.find((each) => definitionOf(each) === definitionOf(rule));
      const metric = metrics.get(rule.name) ?? new LogMetric(rule, saved);
      metrics.set(rule.name, metric);
      return matcherFor(rule, metric);
    });
    const take = (line: string) => matchers.forEach((match) => match(line));
    tailers.set(
      path,
      new Tailer(
        file,
        take,
        wake,
        message.saved?.logs.find((log) => log.path === path),
      ),
    );
  }
  setInterval(() => (wake(), report()), REPORT_MS);
  wake();
});
