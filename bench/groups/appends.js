// How many of 1,000 appended lines are left, while a file is rewritten again and again.
import { IDIOMS, linesByAppender, underAppenders } from '../../test/support/idioms.js';
import { livefs, LONG, row } from '../rig.js';

const LINES = 1000;

export default async function appends() {
  const w = await livefs(undefined, { protect: true });
  for (const [what, rewrite] of Object.entries(IDIOMS)) {
    const left = async (top) => {
      const script = `cd $(mktemp -d -p ${top}); ${underAppenders([rewrite], { appenders: ['A'], lines: LINES })}`;
      return linesByAppender((await w.try(script, LONG)).stdout).A ?? [];
    };
    const [kept, plain] = [await left(w.mnt), await left(w.dir)];
    const exact = kept.length === LINES && kept.every((number, index) => number === index + 1);
    const lines = (numbers) => new Set(numbers).size.toLocaleString('en');
    row(
      `lines left by ${what}`,
      lines(kept),
      `plain ${lines(plain)}`,
      '',
      'all, once, in order',
      exact ? 'met' : '**missed**',
    );
  }
}
