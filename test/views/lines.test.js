import fc from 'fast-check';
import t from 'tap';
import { mounted } from '../support/mount.js';
import { readEach } from '../support/views.js';
import { sized } from '../support/size.js';

const view = (w, file, addresses) => readEach(w, `${file}@line`, addresses);

t.test('views agree with sed, tail and awk, whatever is done to the file', async (t) => {
  const w = await mounted(t);
  const line = fc
    .array(fc.constantFrom('a', 'bc', ' ', '\t', ',', ';', 'é', '12'), { maxLength: 8 })
    .map((parts) => parts.join(''));
  // Repeats make files of several index blocks.
  const text = fc.tuple(
    fc.array(line, { minLength: 1, maxLength: 12 }),
    fc.constantFrom(0, 1, 1, 3, 9000),
    fc.constantFrom('', 'tail'),
  );
  const action = fc.constantFrom(
    'cat $DIR/text >> f',
    'cat $DIR/text > f',
    'cp $DIR/text g; mv g f',
    'truncate -s $(( $(wc -c < f) * $N / 100000 )) f',
    'printf "\\n" | dd of=f bs=1 seek=$(( $(wc -c < f) * $N / 100000 )) conv=notrunc status=none',
    'sed -i "$N d" f',
    '[ $PWD = $SRC ] || echo edited > f@line/$N || true',
  );
  const number = fc.oneof(fc.integer({ min: 1, max: 15 }), fc.integer({ min: 1, max: 99_999 }));
  const change = fc.record({
    text,
    action,
    behind: fc.boolean(),
    n: number,
    k: number,
    field: fc.integer({ min: 1, max: 3 }),
    parts: fc.integer({ min: 1, max: 5 }),
  });
  const check = `
    same() { cmp <(cat f@$1 2>/dev/null) <(eval "$2") || { echo "f@$1 differs from $2"; exit 1; }; }
    cp f $DIR/copy; F=$DIR/copy; export LC_ALL=C; count=$(awk 'END { print NR }' $F)
    same line/count 'echo $count'; same line/$N 'sed -n "$N p" $F'; same line/$N..$((N + K)) 'sed -n "$N,$((N + K)) p" $F'; same line/$N.. 'tail -n +$N $F'
    same line/-$K.. 'tail -n $K $F'; same line/-$K '[ $K -gt $count ] || tail -n $K $F | sed -n 1p'; same line/$N..-2 'head -n -1 $F | tail -n +$N'
    same line/$N:$FIELD 'tr ",;" "  " < $F | awk "NR == $N && NF >= $FIELD { print \\$$FIELD }"'
    for i in $(seq $PARTS); do cat f@part/\${i}of$PARTS; done | cmp - $F`;
  const property = fc.asyncProperty(fc.array(change, { minLength: 3, maxLength: 6 }), async (changes) => {
    await w.sh('rm -f f; touch f');
    for (const {
      text: [lines, repeats, tail],
      action,
      behind,
      n,
      k,
      field,
      parts,
    } of changes) {
      w.put('../text', `${lines.join('\n')}\n`.repeat(repeats) + tail);
      await w.sh(`(cd ${behind ? '$SRC' : '$MNT'}; ${action}); cat f > /dev/null; ${check}`, {
        env: { N: n, K: k, FIELD: field, PARTS: parts },
      });
    }
  });
  await t.resolves(fc.assert(property, { seed: 5, numRuns: sized(20, 10), includeErrorInReport: true }));
  t.ok((await w.metric('livefs_line_index_bytes')) > 0, 'some files were indexed');
});

t.test('files as people save them', async (t) => {
  const w = await mounted(t);
  const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
  const lines = ['count', '1', '2', '-1', '2..', '4', '4..'];
  const crlf = ['3\n', 'é\r\n', '\u0a0a😀\r\n', 'c', '\u0a0a😀\r\nc', 'ENOENT', ''];
  const cases = [
    ['crlf', 'é\r\n\u0a0a😀\r\nc', lines, crlf],
    ['bom', '\ufeffé\r\n\u0a0a😀\r\nc', lines, crlf],
    ['utf16le', utf16('é\r\n\u0a0a😀\r\nc'), lines, crlf],
    ['utf16be', utf16('é\r\n\u0a0a😀\r\nc').swap16(), lines, crlf],
    ['cr', 'a\rb\rc\r', lines, ['3\n', 'a\r', 'b\r', 'c\r', 'b\rc\r', 'ENOENT', '']],
    ['progress', 'a\rb\nc\n', ['count', '1'], ['2\n', 'a\rb\n']],
    ['cp1252', Buffer.from('caf\xe9 \x80\n\0\n', 'latin1'), ['1', '1:2', '2'], ['caf\\xe9 \\x80\n', '\\x80\n', '\0\n']],
    ['empty', '', ['count', '1', '-1', '1..', '-5..'], ['0\n', 'ENOENT', 'ENOENT', '', '']],
    ['only-bom', '\ufeff', ['count', '1'], ['0\n', 'ENOENT']],
    ['blank', '\n\na\n\n', ['count', '1', '-1', '-2', '1:1', '-9..-3'], ['4\n', '\n', '\n', 'a\n', 'ENOENT', '\n\n']],
    [
      'a.csv',
      'id,name\r\n1,"Doe, ""J"""\r\n2,\r\n',
      ['1:2', '2:2', '3:2', '2:-2', '2:3'],
      ['name\n', 'Doe, "J"\n', '\n', '1\n', 'ENOENT'],
    ],
    [
      'b.csv',
      'Report, March\n\nitem;price\ntea;1,50\n"a;b";2,25\n',
      ['3:2', '4:2', '5:1'],
      ['price\n', '1,50\n', 'a;b\n'],
    ],
    ['c.csv', '1,5;2,5\n3,5;4,5\n', ['2:2'], ['4,5\n']],
    ['d.csv', 'id,tags\n1,a;b;c\n2,d;e;f\n', ['2:2'], ['a;b;c\n']],
    ['e.CSV', utf16('a\tb\r\n1,5\té\r\n'), ['2:1', '2:2'], ['1,5\n', 'é\n']],
    ['f.csv', 'sep=|\na,b|c\n', ['2:1'], ['a,b\n']],
    ['g.csv', 'a,b\n1,"two\nlines"\n', ['1:1', '2:1', '3:1'], ['a\n', 'EINVAL', 'EINVAL']],
    ['h.csv', 'a,b;c\n', ['1:1'], ['EINVAL']],
    ['a.tsv', 'a b\t\t"c,d\n', ['1:1', '1:2', '1:3'], ['a b\n', '\n', '"c,d\n']],
  ];
  for (const [name, content, addresses, expected] of cases) {
    w.put(name, content);
    t.strictSame(await view(w, name, addresses), expected, name);
    await w.sh(`cat ${name}@part/{1,2,3}of3 | cmp - ${name}`);
  }
  t.match(await w.reasons(), /a quote is left open[^]*both "," and ";" could be/);

  w.put('long16', utf16('😀é\n'.repeat(200_000)));
  t.equal(
    await w.sh(
      'iconv -f utf-16 -t utf-8 long16 | cmp - long16@line/1..; cat long16@line/{count,199999}; wc -c < long16@line/2..',
    ),
    '200000\n😀é\n1399993\n',
  );
});

t.test('names', async (t) => {
  const w = await mounted(t);
  w.put('f', 'a\nb\n');
  const malformed = ['0', '9..3', 'abc', '1'.repeat(40), '-0', '-1..-3', '1:0', '1..2:0', '1e3', ' 1'];
  t.strictSame(await view(w, 'f', malformed), Array(malformed.length).fill('EINVAL'));
  t.match(await w.reasons(), /there is no line 0[^]*ends before it starts[^]*not a line address[^]*15 digits/);
  t.same(
    await w.py(
      `out([code(read, 'f@' + name) for name in ['part/3of2', 'part/0of2', 'share/x', 'lines/1']] + [code(read, 'none@line/1')])`,
    ),
    ['EINVAL', 'EINVAL', 'EINVAL', 'ENOENT', 'ENOENT'],
  );
  t.equal(
    await w.sh(
      '[ -e f@line/2 ] && [ ! -e f@line/3 ]; stat -c %s f@line/1..; ls -A . f@line | xargs; ln -s f soft; cat soft@line/2',
    ),
    '4\n.: f f@line:\nb\n',
  );
  w.put('f@drain', 'real\n');
  t.equal(await w.sh('cat f@drain f'), 'real\na\nb\n', 'a real file wins');
  t.equal(await w.sh(`cp f@line/2 g; python3 -c "import shutil; shutil.copyfile('f@line/1', 'h')"; cat g h`), 'b\na\n');
  w.put('p', 'aaaaaaaaaa\nb\nc\nd\ne\nf\n');
  t.equal(await w.sh('for i in 1 2 3; do cat p@part/${i}of3; echo -; done | xargs'), 'aaaaaaaaaa - b c - d e f -\n');
});

t.test('edits', async (t) => {
  const w = await mounted(t);
  const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16();
  const cases = [
    ['a\nb\nc\n', 'echo x > f@line/2', 'a\nx\nc\n'],
    ['a\nb\nc\n', 'printf "x\\ny" > f@line/-2..', 'a\nx\ny\n'],
    ['a\nb\nc\n', 'echo x >> f@line/1..2; rm f@line/1', 'b\nx\nc\n'],
    ['a\nb', 'echo c >> f@line/-1', 'a\nb\nc\n'],
    ['a\nb\n', 'tr a-z A-Z < f@line/2 > f@line/2', 'a\nB\n'],
    ['\ufeffa\r\nb\r\n', 'printf "x\\ny\\n" > f@line/1', '\ufeffx\r\ny\r\nb\r\n'],
    ['a\nb\n', 'printf "\\357\\273\\277x\\r\\n" > f@line/2', 'a\nx\n'],
    ['a\rb\r', 'echo x > f@line/1', 'x\rb\r'],
    [utf16('a\r\nb\r\n'), 'echo é😀 > f@line/1', utf16('é😀\r\nb\r\n')],
    [utf16('a\n'), '! /bin/printf "\\351\\n" > f@line/1', utf16('a\n')],
    ['a\nb\n', '{ echo x; echo appended >> f; } > f@line/-1', 'a\nx\nappended\n'],
    ['a\nb\n', `! bash -c 'exec > f@line/1; echo x; kill -9 $$'`, 'a\nb\n'],
    [
      'a\nb\n',
      '! echo x > f@line/3; ! rm f@line/3; ! echo x > f@line/1:1; ! echo x > f@line/count; ! head -c 17M /dev/zero > f@line/1',
      'a\nb\n',
    ],
    ['a\nb\n', 'exec 3<> f; ! echo x > f@line/1; ! rm f@line/1', 'a\nb\n'],
  ];
  for (const [before, script, after] of cases) {
    w.put('f', before);
    t.equal((await w.sh(`${script}\nbase64 f`)).trim(), Buffer.from(after).toString('base64'), script);
  }
  const together = await w.sh(`
    seq 40 > app.log; (for i in $(seq 41 300); do echo $i; done >> app.log) &
    for i in $(seq 40); do echo "edited $i" > app.log@line/$i & done; wait; cat app.log`);
  t.equal(
    together,
    Array.from({ length: 300 }, (_, index) => `${index < 40 ? 'edited ' : ''}${index + 1}\n`).join(''),
    'concurrent edits and appends all land',
  );
});

t.test('views follow a name that was replaced a moment before, as plain opens do', async (t) => {
  const w = await mounted(t);
  w.put('f', 'a\nb\n');
  const outcomes = await w.py(`
    def replace():
        while not os.path.exists(SRC + '/stop'): write(SRC + '/new', 'a\\nb\\n'); os.rename(SRC + '/new', SRC + '/f')
    opening = lambda path, flags: lambda: os.close(os.open(path, flags))
    uses = {
        'plain': lambda: read('f'), 'read': lambda: read('f@row/1'), 'edit': lambda: write('f@line/1', 'x'),
        'rm': lambda: os.unlink('f@line/-1'), 'drain': lambda: read('f@drain'),
        'follow': opening('f@follow', os.O_RDONLY), 'rewrite': opening('f@rewrite', os.O_RDWR),
    }
    def outcome(use):
        # What the last use left may still be under the name, with no line to edit.
        until(lambda: read(SRC + '/f') == 'a\\nb\\n')
        return code(use)
    replacer = fork(replace)
    try: out({name: sorted({outcome(use) for _ in range(100)}) for name, use in uses.items()})
    finally: write(SRC + '/stop', ''); join([replacer])`);
  for (const [use, codes] of Object.entries(outcomes)) t.strictSame(codes, ['ok'], use);

  const edited = await w.py(`
    folder = os.open('f@line', os.O_RDONLY); write('new', 'c\\nd\\ne\\n'); os.rename('new', 'f')
    os.unlink('1', dir_fd=folder); write('/proc/self/fd/%d/1' % folder, 'x'); out(read('f'))`);
  t.equal(edited, 'x\ne\n', 'the edit goes to the file that has the name now');
});

t.test('a view goes with its name at once', async (t) => {
  const w = await mounted(t);
  const seen = await w.py(`
    def get(): return read('f@line/1') if code(read, 'f@line/1') == 'ok' else code(read, 'f@line/1')
    def fresh(text): write('f', text); get()
    seen = []
    fresh('a'); os.rename('f', 'g'); seen += [get(), os.path.exists('f@line'), code(os.unlink, 'f@line/1'), read('g@line/1')]
    fresh('b'); os.rename('f', 'g'); write('f', 'c'); seen.append(get()); write('f@line/1', 'd'); seen += [read('f'), read('g')]
    os.unlink('f'); os.symlink('g', 'f'); seen.append(get()); os.unlink('f')
    fresh('e'); os.unlink('f'); os.mkdir('f'); seen.append(get()); os.rmdir('f')
    fresh('h'); os.unlink(SRC + '/f'); seen.append(get())
    out(seen)`);
  t.strictSame(seen, ['ENOENT', false, 'ENOENT', 'a', 'c', 'd', 'b', 'b', 'ENOENT', 'ENOENT']);
  const ghosts = await w.py(`out(sorted({(read('g@line/1'), code(read, 'g@share/none'))[1] for _ in range(200)}))`);
  t.strictSame(ghosts, ['ok'], 'a view that was just closed holds nothing');
  t.match(await w.try('exec 3< g@line/1; cat g@share/none'), { stderr: /busy/ }, 'and an open one does');
});
