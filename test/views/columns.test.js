import fc from 'fast-check';
import zlib from 'node:zlib';
import t from 'tap';
import { memoryOf, mounted } from '../support/mount.js';
import { checkViews } from '../support/views.js';

const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
const bytes = (text) => Buffer.from(text, 'latin1');
const named = (cases, suffix = 'csv') =>
  cases.map(([content, wanted], index) => [`${index}.${suffix}`, content, wanted]);

t.test('tables as spreadsheets and people leave them', async (t) => {
  const w = await mounted(t);
  const titles = 'Shop\nMay\nSales\n';
  await checkViews(
    t,
    w,
    'row',
    named([
      ['a,b\n1,2\n\n', { '-1:b': '2\n', '-1': '1,2\n', '-2..': 'a,b\n1,2\n', '2..:b': '2\n', 3: '\n', count: '3\n' }],
      ['a,b\n1,2\n,\n', { '-1:b': '2\n', '-2:b': 'b\n', '-3': 'ENOENT', '2..9:b': '2\n', '2..': '1,2\n,\n' }],
      [utf16(`a;b\r\n\r\n1;\r\n${'; \r\n'.repeat(5000)}\x1a`), { '-1': '1;\r\n', '-2': '\r\n', '2..:a': '\n1\n' }],
      ['a,b\n1,"2\n\n"\n\n', { '-1:b': '2\n\n\n' }],
      ['a,b\n1,2\n"",""\n', { '-1:b': '\n' }],
      ['\n\n', { '-1': 'ENOENT', '1..:1': '' }],
      [bytes('item;price \x80;\x93a\x94\ntea;2;3\n'), { '2:price €': '2\n', '2:“A”': '3\n' }],
      [bytes('n;\xf6\xe5\xed\xe0\n1;2\n'), { '2:Цена': '2\n', '2:вес': 'ENOENT' }],
      [bytes('n,\x89\xbf\x8ai\n1,2\n'), { '2:価格': '2\n' }],
      [`${titles}1.5.;tea;2\n2.5.;rye;3\n`, { '-1:1': '2.5.\n' }],
      [`${titles}1.5.;tea;2,50\n2.5.;rye;3,10\nEnd\nof\nlist\n`, { '5:3': '3,10\n' }],
      [`${titles}tea\t2\nrye\t3\n`, { '-1:1': 'rye\n' }],
      [`${titles}1.5.|tea|2\n`, { '-1:2': 'tea\n' }],
      [`${titles}tea;green\nrye;dark\n`, { '-1:1': 'EINVAL' }],
      [`${titles}Doe, John\nRoe, Jane\n`, { '-1:1': 'Roe, Jane\n' }],
      ['Id,Price,"Unit\nweight"\n1,2,3\n', { '2:price': '2\n', '2:ID': '1\n', '2:unit weight': '3\n' }],
      ['Price,PRICE\n1,2\n', { '2:price': 'EINVAL', '2:Price': '1\n', '2:PRICE': '2\n' }],
      ['1,"big" box,3', { '1:1': '1\n', '1:2': 'EINVAL', '1:3': '3\n', '1:-1': '3\n', '1:-2': 'EINVAL' }],
      ['1;"big; red" box;3\n', { '1:1': '1\n', '1:3': '3\n' }],
      ['id,"the" item,n\n1,"big" box,3\n', { '2:n': '3\n', '2..:n': '3\n', '2..:2': 'EINVAL' }],
      ['a,b,c\n1,"a "b, c" d",3\n2,"x,4,"y"\n', { '2:1': '1\n', '2:3': 'EINVAL', '2:-1': 'EINVAL', '3:3': 'EINVAL' }],
    ]),
  );
  t.match(await w.reasons(), /in the row "1,\\"big\\" box,3\\n": text follows the quote/);
});

t.test('a column over a range', async (t) => {
  const w = await mounted(t);
  await checkViews(t, w, 'line', [
    [
      'f',
      'a b c\r\n\r\nd  e\r\nf g h',
      { '1..9:3': 'c\n\n\nh\n', '-2..:-1': 'e\nh\n', '9..:1': '', '1..:x': 'EINVAL' },
    ],
    ['f.tsv', 'a b\t"c\r1\t2\r', { '1..:2': '"c\n2\n' }],
    ['f.csv', 'a,b\n"1,5","big" box\n2,"x\ny"\n', { '1..2:1': 'a\n1,5\n', '1..:1': 'EINVAL', '4..:1': 'EINVAL' }],
  ]);
  await checkViews(t, w, 'row', [
    ['a.csv', 'id,2024\n1,"x\ny"\n\n2\n3,z', { '2..:2024': 'x\ny\n\n\nz\n', '-2..:id': '2\n3\n', '2..:no': 'ENOENT' }],
    ['b.csv', 'a,b\n1,2\n3,4,5\n', { '2..:b': 'EINVAL', '2..:2': '2\n4\n', '1..:-1': 'b\n2\n5\n' }],
    ['c.csv', `a,b\n1,${'x'.repeat(5 << 20)}\n`, { '1..:a': 'EFBIG' }],
  ]);

  const wrong = await w.py(`
    import csv, gzip, io
    random.seed(5); wrong = []
    pieces = ['a', 'é', '😀', '7', ' ', ',', ';', '"', '\\n', '\\r\\n', '\\\\ ', 'long' * 9]
    for number, encoding in enumerate(['utf-8', 'utf-8-sig', 'utf-16', 'utf-16-be', 'utf-8', 'utf-8']):
        rows = [['x', 'y', 'z']] + [[''.join(random.choices(pieces, k=random.randrange(4))) for _ in 'xyz'] for _ in range(9000)] + [list('end')]
        rows[77][1] = 'over\\n' * 20000
        text = io.StringIO(); csv.writer(text, delimiter=',;'[number % 2], quoting=number % 3).writerows(rows)
        data = text.getvalue().encode(encoding); name = '%d.csv' % number
        open(SRC + '/' + name, 'wb').write(gzip.compress(data, 1) if number == 5 else data)
        for address, column, some in [('2..:y', 1, rows[1:]), ('5..8000:1', 0, rows[4:8000]), ('-7000..:-1', 2, rows[-7000:])]:
            path, wanted = name + '@row/' + address, ''.join(row[column] + '\\n' for row in some).encode()
            with open(path, 'rb', 0) as file:
                places = [random.randrange(len(wanted)) for _ in range(5)]
                seeks = all(os.pread(file.fileno(), 5000, at) == wanted[at:at + 5000] for at in places)
            if not seeks or read(shutil.copy(path, '../copy')).encode('latin1') != wanted: wrong.append(path)
    out(wrong)`);
  t.strictSame(wrong, []);
});

t.test('a long column starts at once, and takes bounded memory', async (t) => {
  const w = await mounted(t);
  await w.sh(`{ echo id,note; seq -f '%.0f,"${'a, b '.repeat(20)}"' 1000000; } > $SRC/f.csv; cat f.csv@row/count`);
  const before = await w.metric('livefs_line_scanned_bytes_total');
  t.equal(
    await w.sh('stat -c %s f.csv@row/2..:id; head -n 2 f.csv@row/2..:id; tail -n 1 f.csv@row/2..:id'),
    '0\n1\n2\n1000000\n',
  );
  await w.sh('cmp f.csv@row/2..:id <(seq 1000000)');
  t.ok((await w.metric('livefs_line_scanned_bytes_total')) - before < 1e7, 'the index is used');
  await w.py(`out(shutil.copy('f.csv@row/2..:id', SRC + '/copy'))`);
  t.equal(await w.sh('cmp $SRC/copy <(seq 1000000) && echo whole'), 'whole\n', 'sendfile copies all of it');
  t.ok(memoryOf(w.pid, 'VmHWM') < 170e6, `peak memory ${memoryOf(w.pid, 'VmHWM')}`);
});

t.test('fields of JSON lines', async (t) => {
  const w = await mounted(t);
  const event = String.raw`{"user": {"id": 1234567890123456789, "name": "Zoë \"Z\" \u00e0\n"}, "tags": ["a", {"b": null}], "log.level": "à", "a/b": 1.50, "7": true, "e": ""}`;
  const lines = `${event}\r\n\tat a stack trace\n{"user":{"id":1,"id":2}}\n{"user":{"id":3`;
  await checkViews(t, w, 'line', [
    ['e.jsonl', lines, { '1:user.id': '1234567890123456789\n', '1:user.name': 'Zoë "Z" à\n\n', '1:e': '\n' }],
    ['e.jsonl', lines, { '1:tags': '["a", {"b": null}]\n', '1:tags.1.b': 'null\n', '1:.tags[0]': 'a\n' }],
    ['e.jsonl', lines, { '1:log.level': 'à\n', '1:a%2Fb': '1.50\n', '1:=7': 'true\n', '1:1': '{"user":\n' }],
    ['e.jsonl', lines, { '1:user.no': 'ENOENT', '1:e.x': 'ENOENT', '2:user': 'EINVAL', '4:user.id': 'EINVAL' }],
    ['e.jsonl', lines, { '1..:user.id': '1234567890123456789\n\n2\n\n' }],
    [
      'loose',
      '{"a": NaN, "b": "\\q",}\n{"b":2},\n[INFO] b [x]\n[{"b":3}]\n',
      { '1..:b': '\\q\n2\n\n\n', '4:0.b': '3\n' },
    ],
    ['u.log', utf16(lines), { '1:log.level': 'à\n', '3..:user': '{"id":1,"id":2}\n\n' }],
    ['z.gz', zlib.gzipSync(lines), { '-2:user.id': '2\n' }],
  ]);
  const values = fc.sample(fc.jsonValue({ stringUnit: 'grapheme' }), { seed: 9, numRuns: 300 });
  w.put('any', values.map((value) => `${JSON.stringify({ v: [value], k: { v: value }, w: value })}\n`).join(''));
  const wanted = values.map((value) => `${typeof value === 'string' ? value : JSON.stringify(value)}\n`).join('');
  t.equal(await w.sh('cat any@line/1..:{v.0,k.v,w}'), wanted.repeat(3));
});

t.test('one cell is changed, and all other bytes stay', async (t) => {
  const w = await mounted(t);
  const table = (cell) => `\ufeffid,price, note\r\n"1",${cell}, "a\nb" \r\n2,5,x`;
  const cases = [
    [table('2'), 'echo 9 > f.csv@row/2:price', table('9')],
    [table('"2,5"'), 'printf 9 > f.csv@row/-2:-2', table('9')],
    [table(''), `echo '9,5 "net"' > f.csv@row/2:2`, table('"9,5 ""net"""')],
    [table('2'), `printf 'x\\ny\\r\\n' > f.csv@row/2:price`, table('"x\ny"')],
    [table('2'), ': > f.csv@row/2:price', table('')],
    [table('2'), 'echo $(($(cat f.csv@row/2:price) + 1)) > f.csv@row/2:price', table('3')],
    ['a;b\n1;2', 'echo 2,5 > f.csv@row/2:b; echo "x;" > f.csv@row/2:a', 'a;b\n"x;";2,5'],
    ['a,b\n1,2\n,\n', 'echo 9 > f.csv@row/-1:b', 'a,b\n1,9\n,\n'],
    ['a,b,c\n1,"big" box,3\n', 'echo 9 > f.csv@row/2:c', 'a,b,c\n1,"big" box,9\n'],
    ['a\n1\n2\n', 'echo x,y > f.csv@row/2:a; echo > f.csv@row/3:a', 'a\n"x,y"\n""\n'],
    [utf16('a;b\n😀é;2\n'), 'echo ü > f.csv@row/2:b', utf16('a;b\n😀é;ü\n')],
    [bytes('a;b\n\xe9\x80;2\n'), 'echo 9 > f.csv@row/2:b', bytes('a;b\n\xe9\x80;9\n')],
    ['a,b\n1,2\n', '{ echo 9; echo 3,4 >> f.csv; } > f.csv@row/-1:b', 'a,b\n1,9\n3,4\n'],
    ['a,b\n1,2\n', 'echo 8 > f.csv@row/2:a & echo 9 > f.csv@row/2:b; wait', 'a,b\n8,9\n'],
    ...['echo 9 >> f.csv@row/2:a', 'rm f.csv@row/2:a', 'echo 9 > f.csv@row/2:c', 'echo 9 > f.csv@row/2..:a'].map(
      (script) => ['a,b\n1,2\n', `if ${script}; then exit 1; fi`, 'a,b\n1,2\n'],
    ),
  ];
  for (const [before, script, after] of cases) {
    await w.sh('rm -f f.csv');
    w.put('f.csv', before);
    t.equal((await w.sh(`${script}\nbase64 -w0 f.csv`)).trim(), Buffer.from(after).toString('base64'), script);
  }
  w.put('f.tsv', 'a\tb\n1\t2\n');
  t.equal(
    await w.sh(`echo '5" disk' > f.tsv@row/2:a; printf 'x\\ty' > f.tsv@row/2:b; cat f.tsv`),
    'a\tb\n5" disk\t"x\ty"\n',
  );
});

t.test('each part of @table has the header', async (t) => {
  const w = await mounted(t);
  const rows = '1,"a\nb"\n2,cccc\n3,dddd\n';
  await checkViews(
    t,
    w,
    'table',
    named([
      [`id,x\n${rows}`, { '1of3': 'id,x\n1,"a\nb"\n', '2of3': 'id,x\n2,cccc\n', '1of1': `id,x\n${rows}`, 2: 'EINVAL' }],
      [
        `\ufeffsep=,\nTitle\n\nid,x\n${rows}`,
        { '1of9': '\ufeffsep=,\nTitle\n\nid,x\n', '4of4': '\ufeffsep=,\nTitle\n\nid,x\n3,dddd\n' },
      ],
      ['a,b\nr1,1,2\nr2,3,4\nr3,5,6\n', { '2of2': 'a,b\nr3,5,6\n' }],
      ['a,b', { '1of2': 'a,b', '2of2': 'a,b' }],
      ['', { '2of2': '' }],
      [zlib.gzipSync(`id,x\n${rows}`), { '3of3': 'id,x\n3,dddd\n' }],
    ]),
  );
  w.put('big.csv', `id,note\r\n${Array.from({ length: 30_000 }, (_, id) => `${id},"two\nlines"\r\n`).join('')}`);
  const loaded = await w.py(`
    import csv
    open(SRC + '/wide.csv', 'wb').write(read('big.csv').encode('utf-16'))
    def ids(name, encoding):
        parts = [csv.DictReader(open('%s@table/%dof7' % (name, k), newline='', encoding=encoding)) for k in range(1, 8)]
        return [int(row['id']) for part in parts for row in part] == list(range(30000))
    out([ids('big.csv', 'utf-8'), ids('wide.csv', 'utf-16')])`);
  t.strictSame(loaded, [true, true]);
});
