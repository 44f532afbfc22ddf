/**
 * Folded stacks: a line has the frames from the outermost on, joined by `;`, and then a count.
 *
 * They are taken one by one. V8's own profiler leaves out a function that was optimized in the middle of its loop before
 * the profile began, and that is the very one that blocks.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { framesOf, inspecting } from './main-thread.js';

const SAMPLE_MS = 10;
const LATE_MS = 2;
const LAST_SAMPLE_MS = 100;
/** Well within what one answer may have. The stacks beyond it are added up. */
const MOST_CHARACTERS = 2 << 20;
const NATIVE = '(native call)';
/** Ends a frame that stands at its list of parameters, and so has not begun to run. */
const ENTERED = ' [entered]';
/** By function and not by line, so that a flame graph joins them. */
const BY_FUNCTION = `(_, sites) => ['', ...sites.map((site) => {
  const [name, file] = [site.getFunctionName() || '', site.getScriptNameOrSourceURL()];
  const [line, column] = [site.getEnclosingLineNumber(), site.getEnclosingColumnNumber()];
  const entered = line && line === site.getLineNumber() && site.getColumnNumber() <= column + ('function ' + name).length;
  const place = file ? ' (' + file + ':' + line + ')' : '';
  return ((name || '(anonymous)') + place + (entered ? '${ENTERED}' : '')).replaceAll('\\n', ' ');
})].join('\\n')`;

/** A call like JSON.parse cannot be interrupted. The answer then comes late, from the next function to be entered. */
function folded(frames: string[] | undefined, late: boolean): string {
  if (!frames) return NATIVE;
  if (late && frames[0]?.endsWith(ENTERED)) frames[0] = NATIVE;
  const plain = (frame: string) => frame.replace(ENTERED, '').replace('(file://', '(').replaceAll(';', ',');
  return frames.reverse().map(plain).join(';') || '(idle)';
}

/** Each stack counts for all the time since the last, in steps of `SAMPLE_MS`. */
export function profile(seconds: number): Promise<string> {
  return inspecting(async (session) => {
    const [began, ms] = [performance.now(), seconds * 1000];
    const elapsed = () => performance.now() - began;
    const counts = new Map<string, number>();
    for (let counted = 0, size = 0; counted < ms / SAMPLE_MS;) {
      await sleep(SAMPLE_MS - (elapsed() % SAMPLE_MS));
      const asked = elapsed();
      const frames = await framesOf(session, Math.max(ms - asked, LAST_SAMPLE_MS), BY_FUNCTION);
      let stack = folded(frames, elapsed() - asked > LATE_MS);
      if (!counts.has(stack) && (size += stack.length) > MOST_CHARACTERS) stack = '(others)';
      const steps = Math.round(Math.min(elapsed(), ms) / SAMPLE_MS) - counted;
      if (steps > 0) counts.set(stack, (counts.get(stack) ?? 0) + steps);
      counted += steps;
    }
    const commonestFirst = [...counts].sort(([, a], [, b]) => b - a);
    return commonestFirst.map(([stack, count]) => `${stack} ${count}\n`).join('');
  });
}
