import t from 'tap';
import { mounted } from '../support/mount.js';

t.test('a drain leaves the line that an appender has not finished', async (t) => {
  const w = await mounted(t);
  const drain = `cat f@drain; echo -n '|'`;
  const cases = [
    [`exec 3>> f; printf 'a\\nb\\nhal' >&3; ${drain}; ${drain}; echo f >&3; ${drain}`, 'a\nb\n||half\n|'],
    [`exec 3>> $SRC/f; printf 'a\\nhal' >&3; ${drain}; echo f >&3; ${drain}`, 'a\n|half\n|'],
    [`exec 3>> f; printf 'a\\r\\nb\\r' >&3; ${drain}; echo >&3`, 'a\r\n|b\r\n'],
    [`exec 3>> f; { echo a; head -c 300000 /dev/zero | tr '\\0' x; } >&3; ${drain}; wc -c < f; : > f`, 'a\n|300000\n'],
    [`exec 3>> f; printf 'a\\nb' | iconv -t UTF-16 >&3; cat f@drain | iconv -f UTF-16; wc -c < f; : > f`, 'a\n2\n'],
    [`exec 3>> f; printf 'one\\0two\\0' >&3; ${drain}`, 'one\0two\0|'],
    [`exec 3>> f; printf 'a\\nlast' >&3; ${drain}; exec 3>&-; ${drain}`, 'a\n|last|'],
  ];
  for (const [script, output] of cases) t.equal(await w.sh(`rm -f f; ${script}; cat f`), output, script);
});

t.test('drains under an appender that writes each line in pieces', async (t) => {
  const w = await mounted(t);
  const { batches, torn, whole } = await w.py(`
    text = ''.join('line %d\\n' % n for n in range(1500))
    log = open('f', 'ab', 0)
    def append():
        for at in range(0, len(text), 7): log.write(text[at:at + 7].encode()); time.sleep(0.0002)
    writer = fork(append); log.close(); got = []
    while len(''.join(got)) < len(text): got.append(read('f@drain'))
    join([writer]); got = [batch for batch in got if batch]
    out(dict(batches=len(got), torn=[batch[-9:] for batch in got if batch[-1] != '\\n'], whole=''.join(got) == text))`);
  t.strictSame({ torn, whole }, { torn: [], whole: true }, `${batches} batches`);
});
