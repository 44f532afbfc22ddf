import fc from 'fast-check';
import picomatch from 'picomatch';
import t from 'tap';
import { compileGlob } from '../../dist/vfs/globs.js';
import { mounted } from '../support/mount.js';
import { sized } from '../support/size.js';

const joined = (pieces, maxLength) =>
  fc.array(fc.constantFrom(...pieces), { minLength: 1, maxLength }).map((some) => some.join(''));

t.test('a glob matches what picomatch says', async (t) => {
  const syntax = String.raw`a b . / * ** ? [ab] [!a] [^b] [[:alpha:]] {a,b*} {a..c} +(a|b) *(ab) ?(a) @(a|.) !(a) !(*.b) ! \* \w \b ( ) | + é (?<=a) (?!b)`;
  let matched = 0;
  const names = fc.array(joined([...'aab./*é'], 5), { minLength: 30, maxLength: 30 });
  const property = fc.property(joined(syntax.split(' '), 5), names, (glob, paths) => {
    const source = glob.replace(/^\.?\//, '');
    fc.pre(source !== '');
    const [ours, theirs] = [compileGlob(glob), picomatch.makeRe(source, { dot: true, flags: 's' })];
    return paths.every((path) => {
      const expected = theirs.test(glob.includes('/') ? path : path.split('/').at(-1));
      matched += expected;
      return ours(Buffer.from(path).toString('latin1')) === expected;
    });
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 23, numRuns: sized(50_000, 1500), includeErrorInReport: true }));
  t.ok(matched > 500, 'many names matched');
  t.throws(() => compileGlob(String.raw`(a)\1`), /refers back/);
  for (const glob of ['{' + '\\'.repeat(4), '[[:alpha:']) t.throws(() => compileGlob(glob), /ends in the middle/);
});

t.test('no name and no glob holds up the mount', async (t) => {
  const stars = '*a'.repeat(20) + '*b';
  const args = ['--share', `${stars}=no-delete`, '--in-place', `**/${stars}`, '--expire', `${stars}=1h`];
  const w = await mounted(t, { args });
  const name = 'a'.repeat(240);
  const globs = [stars, '*?'.repeat(120) + 'b', '@(a|a)'.repeat(40) + 'b*', '!(*a*)'.repeat(40) + 'b', '(a|a?)+b*'];
  const found = await w.py(`
    write('${name}', 'x'); write('${name}', 'y'); write('.livefs/values/${name}', '1')
    followers = [os.open(glob + '@follow', os.O_RDONLY | os.O_NONBLOCK) for glob in ${JSON.stringify(globs)}]
    write('${name}b', 'line\\n')
    select.select(followers[:1], [], [], 20)
    out([os.read(followers[0], 99).decode(), code(os.open, '(a)\\\\1*@follow', os.O_RDONLY)])`);
  t.strictSame(found, ['line\n', 'EINVAL']);

  for (let number = 0; number < 300; number++) w.put(`many/${name}${number}`, '');
  const answers = await w.py(`
    slow = fork(os.open, 'many/${globs[1]}@follow', os.O_RDONLY)
    began, longest = time.time(), 0
    while not os.waitpid(slow, os.WNOHANG)[0]:
        asked = time.time(); read('${name}'); longest = max(longest, time.time() - asked)
    out(longest / (time.time() - began))`);
  t.ok(answers < 0.5, 'others are answered while many names are matched');
});
