import fs from 'node:fs';
import zlib from 'node:zlib';
import t from 'tap';
import { memoryOf, mounted } from '../support/mount.js';
import { eventually } from '../support/run.js';
import { checkViews } from '../support/views.js';

const CHANGES = `[code(os.unlink, name + '@line/1'), code(write, name + '@line/1', 'x'), code(write, name + '@row/-1', 'x', 'a')]`;
const numbered = (count) => Array.from({ length: count }, (_, index) => `${index + 1}\n`).join('');

t.test('reading views of a gzip file read its text', async (t) => {
  const w = await mounted(t);
  const gz = (text, options) => zlib.gzipSync(text, options);
  const small = gz(numbered(20_000));
  const damaged = Buffer.from(small).fill(0, small.length - 8, small.length - 4);
  await checkViews(t, w, 'line', [
    ['a.gz', small, { count: '20000\n', 7: '7\n', '-2..': '19999\n20000\n', 20001: 'ENOENT', '20001..': '' }],
    ['no-suffix', gz('a b\nc'), { count: '2\n', '1:2': 'b\n', '-1': 'c', '-3': 'ENOENT', '-3..': 'a b\nc' }],
    ['empty.gz', gz(''), { count: '0\n', 1: 'ENOENT', '-1': 'ENOENT' }],
    ['plain.gz', 'not packed\n', { 1: 'not packed\n' }],
    ['joined.gz', Buffer.concat([gz('a\nb'), gz(''), gz('c\n'), Buffer.alloc(100)]), { '1..': 'a\nbc\n' }],
    [
      'exact.gz',
      gz('1234567\n'.repeat(1 << 16), { level: 0 }),
      { count: '65536\n', 65536: '1234567\n', 65537: 'ENOENT' },
    ],
    ['a.csv.gz', gz('a;b\n1,5;"x;y"\n'), { '2:2': 'x;y\n' }],
    ['utf16.gz', gz(Buffer.from('\ufeffé\r\nb\r\n', 'utf16le')), { count: '2\n', 1: 'é\r\n' }],
    ['cr.gz', gz('a\rb\r'), { count: '2\n' }],
    ['cut.gz', small.subarray(0, -100), { count: 'EIO' }],
    ['damaged.gz', damaged, { count: 'EIO' }],
  ]);
  t.match(await w.reasons(), /the gzip file is cut short[^]*the gzip file is damaged/);
  t.equal(
    await w.sh('echo more | gzip >> a.gz; cat a.gz@line/-1; seq 3 | gzip > a.gz; cat a.gz@line/count'),
    'more\n3\n',
  );

  await w.sh(`
    { seq 600000 | gzip -1; seq 600001 900000 | gzip -1; } > $SRC/big.gz
    for i in 1 2 3 4; do cat big.gz@part/\${i}of4 > $DIR/part$i & done; wait
    cat $DIR/part? | cmp - <(seq 900000); cmp big.gz@line/-800000.. <(seq 100001 900000)`);
  const wrong = await w.py(`
    random.seed(1)
    out([n for n in random.sample(range(1, 900000), 40) if read('big.gz@line/%d' % n) != '%d\\n' % n])`);
  t.strictSame(wrong, []);
});

t.test('a large gzip file takes bounded memory, and holds nobody up', async (t) => {
  const w = await mounted(t);
  const scanned = () => w.metric('livefs_line_scanned_bytes_total');
  const member = zlib.gzipSync(`${'x'.repeat(99)}\n`.repeat(100_000));
  w.put('f.gz', Buffer.concat([...Array(30).fill(member), zlib.gzipSync('last\n')]));
  t.equal(await w.sh('wc -c < f.gz@line/2'), '100\n');
  t.ok((await scanned()) < 1e6, 'a first line does not unpack the rest');

  w.put('bomb.gz', Buffer.concat(Array(500).fill(member)));
  const waiting = w.bg('exec cat bomb.gz@line/count');
  await eventually(async () => (await scanned()) > 5e6);
  t.equal((await waiting.kill('SIGINT')).signal, 'SIGINT', 'stats answer meanwhile, and Ctrl-C ends the wait');

  t.equal(await w.sh('cat f.gz@line/count f.gz@line/-1; wc -c < f.gz@line/1500000'), '3000001\nlast\n100\n');
  t.ok((await w.metric('livefs_line_index_bytes')) < 25e6);
  t.ok(memoryOf(w.pid, 'VmHWM') < 200e6, `peak memory ${memoryOf(w.pid, 'VmHWM')}`);
});

t.test('edits and drains refuse compressed files', async (t) => {
  const w = await mounted(t);
  const packers = {
    gzip: 'gzip',
    bzip2: 'bzip2',
    xz: 'xz -0',
    lzma: 'xz -0 -F lzma',
    zstd: 'zstd',
    lz4: 'lz4',
    zip: 'zip -q',
  };
  for (const [name, packer] of Object.entries(packers)) await w.sh(`seq 20000 | ${packer} | cat > $SRC/${name}`);
  w.put('zlib', zlib.deflateSync(numbered(20_000)));
  w.put('brotli.br', zlib.brotliCompressSync(numbered(2000)));
  const names = fs.readdirSync(w.src).filter((name) => !name.startsWith('.'));
  const before = await w.sh('cksum *');
  t.strictSame(
    await w.py(
      `out([${CHANGES} + [code(read, name + '@drain'), code(os.open, name + '@follow', os.O_RDONLY)] for name in ${JSON.stringify(names)}])`,
    ),
    names.map(() => Array(5).fill('ENOTSUP')),
  );
  t.equal(await w.sh('cksum *'), before);
  const reasons = await w.reasons();
  for (const name of names) t.match(reasons, `compressed with ${name.replace('.br', '')},`);
  t.same(await w.py(`out(code(read, 'xz@line/count'))`), 'ENOTSUP', 'and lines are not counted in packed bytes');
  await w.sh('cat xz@part/{1,2}of2 | cmp - xz');
});

t.test('edits refuse what is not text', async (t) => {
  const w = await mounted(t);
  await w.sh(`
    cd $SRC; seq 1000 > $DIR/text; tar cf tar -C $DIR text; cp /bin/true program; sqlite3 db 'create table t(a)'
    printf '%%PDF-1.4\\n1 0 obj\\n' > pdf; gzip < $DIR/text | tail -c +20 > noise; { cat $DIR/text $DIR/text; cat noise; } > installer`);
  const before = await w.sh('cksum *');
  t.strictSame(
    await w.py(
      `out([code(os.unlink, name + '@line/-1') for name in ['tar', 'program', 'db', 'pdf', 'noise', 'installer']])`,
    ),
    Array(6).fill('ENOTSUP'),
  );
  t.equal(await w.sh('cksum *'), before);
  t.match(await w.reasons(), /a tar archive[^]*a program[^]*an SQLite database[^]*a PDF document[^]*binary data/);

  const texts = ['\0'.repeat(5000), 'a\x01b\x02c\x03d', '\x1b[1m\x07\b', 'caf\xe9\0', 'BZh9 x^ PK', '\x82\xa0\x82\xa2'];
  for (const text of texts) {
    w.put('f', Buffer.from(`${text}\nsecond line\nthird\n`, 'latin1'));
    t.equal(await w.sh('rm f@line/2; tail -n +2 f'), 'third\n', `${JSON.stringify(text.slice(0, 9))} is text`);
  }
});

t.test('UTF-16 and UTF-32 with no byte-order mark', async (t) => {
  const w = await mounted(t);
  const [le, be] = [(text) => Buffer.from(text, 'utf16le'), (text) => Buffer.from(text, 'utf16le').swap16()];
  const texts = {
    latin: 'é\u0a0a one\r\ntwo\r\nend\r\n',
    russian: 'один два\nтри\nконец\n',
    chinese: '上下文\n不是\n结束了\n',
  };
  for (const [order, encode] of Object.entries({ le, be })) {
    for (const [script, text] of Object.entries(texts)) {
      const [name, lines] = [`${script}-${order}`, text.split(/(?<=\n)/)];
      await checkViews(t, w, 'line', [[name, encode(text), { count: '3\n', 1: lines[0], '-1': lines[2] }]]);
      await w.sh(`echo é😀 > ${name}@line/2; cat ${name} > /dev/null`);
      const ending = /\r?\n/.exec(text)[0];
      t.same(fs.readFileSync(`${w.src}/${name}`), encode(`${lines[0]}é😀${ending}${lines[2]}`));
    }
  }

  await checkViews(t, w, 'line', [['letters', 'a\0b\0c\0d\0e\0\n', { 1: 'a\0b\0c\0d\0e\0\n' }]]);
  await w.sh('cd $SRC; for to in UTF-32 UTF-32LE UTF-32BE; do seq 3 | iconv -t $to > $to; done');
  w.put('doubtful', le('你好\n'));
  w.put('mixed', Buffer.concat([Buffer.from(numbered(2000)), le('appended\r\nby PowerShell\r\n')]));
  const before = await w.sh('cksum *');
  t.strictSame(
    await w.py(
      `out([${CHANGES} + [code(read, name + '@line/count')] for name in ['UTF-32', 'UTF-32LE', 'UTF-32BE', 'doubtful']])`,
    ),
    Array(4).fill(Array(4).fill('EILSEQ')),
  );
  t.equal(await w.py(`out(code(os.unlink, 'mixed@line/2001'))`), 'EILSEQ');
  t.equal(await w.sh('cksum *'), before);
  t.match(await w.reasons(), /is UTF-32[^]*may be UTF-16 with no byte-order mark[^]*this part of the file is UTF-16/);
});

t.test('a gzip file that is still being written', async (t) => {
  const w = await mounted(t);
  const found = await w.py(`
    import gzip
    def get(*addresses): return [read('f.gz@' + each) if code(read, 'f.gz@' + each) == 'ok' else code(read, 'f.gz@' + each) for each in addresses]
    log = gzip.open(SRC + '/f.gz', 'wb'); log.write(b'a,b\\n1,2\\n'); log.flush()
    found = [get('line/2', 'line/count', 'line/-1', 'line/3', 'row/-1:b')]
    log.write(b'3,4\\n'); log.flush(); shutil.copy(SRC + '/f.gz', SRC + '/copy'); log.close(); os.rename('copy', 'f.gz')
    found.append(get('line/count', 'row/2..:a'))
    whole = gzip.compress(b''.join(b'%d\\n' % n for n in range(1, 20001)))
    os.unlink('f.gz')
    with open('f.gz', 'ab', 0) as writer:
        writer.write(whole[:-1000]); found.append([get('line/2'), 19000 < int(get('line/count')[0]) < 20000])
    until(lambda: get('line/count') == ['EIO'])
    out(found + [get('line/19000', 'line/20000', 'line/2..', 'line/-1', 'row/count', 'part/1of2')])`);
  t.strictSame(found, [
    ['1,2\n', '2\n', '1,2\n', 'ENOENT', '2\n'],
    ['3\n', '1\n3\n'],
    [['2\n'], true],
    ['19000\n', 'EIO', 'EIO', 'EIO', 'EIO', 'EIO'],
  ]);
});
