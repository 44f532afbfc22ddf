import fc from 'fast-check';
import t from 'tap';
import { memoryOf, mounted } from '../support/mount.js';
import { checkViews } from '../support/views.js';

const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');

t.test("every cell that Python's csv module writes is read back", async (t) => {
  const w = await mounted(t);
  const pieces = ['a', 'é', '😀', '7', '2,50', ' ', ',', ';', '|', '\t', '"', '""', '\n', '\r\n', '\r', '\\', "'", '#'];
  const cell = fc.array(fc.constantFrom(...pieces), { maxLength: 5 }).map((parts) => parts.join(''));
  const table = fc.integer({ min: 1, max: 4 }).chain((width) =>
    fc.record({
      rows: fc.array(fc.array(cell, { minLength: width, maxLength: width }), { minLength: 1, maxLength: 6 }),
      delimiter: fc.constantFrom(',', ';', '\t', '|'),
      tsv: fc.boolean(),
      quoting: fc.constantFrom('MINIMAL', 'MINIMAL', 'ALL', 'NONNUMERIC'),
      ending: fc.constantFrom('\r\n', '\n', '\r'),
      encoding: fc.constantFrom('utf-8', 'utf-8', 'utf-8-sig', 'utf-16', 'utf-16-le', 'utf-16-be'),
      gzip: fc.constantFrom(false, false, true),
      // Repeats make files of several index blocks.
      repeats: fc.constantFrom(1, 1, 1, 1, 2, 4000),
    }),
  );
  w.put('../tables', JSON.stringify(fc.sample(table, { seed: 17, numRuns: 150 })));
  const { wrong, refused, cells } = await w.py(`
    import csv, gzip, io
    random.seed(17); wrong, refused, cells = [], [], 0
    for number, table in enumerate(json.load(open('../tables'))):
        header = ['column %d' % k for k in range(len(table['rows'][0]))]
        rows, ending = [header] + table['rows'] * table['repeats'], table['ending']
        def record(row):
            # With CRLF the module quotes both CR and LF, as it must for any reader.
            text = io.StringIO()
            csv.writer(text, delimiter=table['delimiter'], quoting=getattr(csv, 'QUOTE_' + table['quoting'])).writerow(row)
            return text.getvalue()[:-2] + ending
        records = [record(header)] + [record(row) for row in table['rows']] * table['repeats']
        name = '%d.%s' % (number, 'tsv' if table['tsv'] and table['delimiter'] == '\\t' else 'csv') + '.gz' * table['gzip']
        data = ''.join(records).encode(table['encoding'])
        open(SRC + '/' + name, 'wb').write(gzip.compress(data, 1) if table['gzip'] else data)
        def get(address):
            try: return read(name + '@row/' + address).encode('latin1').decode()
            except OSError as error: return errno.errorcode[error.errno]
        if get('count') == 'EINVAL': refused.append(table); continue
        wanted = {'count': '%d\\n' % len(rows), '2..': ''.join(records[1:]), '-2..-1': ''.join(records[-2:])}
        for n in range(len(rows)) if len(rows) < 20 else random.sample(range(len(rows)), 5):
            wanted[str(n + 1)] = records[n]
            for k, cell in enumerate(rows[n]):
                wanted['%d:%d' % (n + 1, k + 1)] = wanted['%d:%s' % (n - len(rows), header[k])] = cell + '\\n'; cells += 1
        bad = [address for address in wanted if get(address) != wanted[address]]
        if bad: wrong.append([table, bad[:3]])
    out(dict(wrong=wrong[:3], refused=refused, cells=cells))`);
  t.strictSame(wrong, []);
  t.strictSame(
    refused.filter(({ rows }) => rows[0].length > 1),
    [],
    'a header with a separator settles it',
  );
  t.ok(refused.length < 10 && cells > 1000, `${cells} cells, and ${refused.length} tables of one column refused`);
});

t.test("rows of any bytes end where Python's csv module ends them", async (t) => {
  const w = await mounted(t);
  const wrong = await w.py(`
    import csv, io
    random.seed(3); wrong = []; csv.field_size_limit(1 << 30)
    for number in range(60):
        weights = [random.choice([1, 1, 5, 30]) for _ in range(6)]
        body = ''.join(random.choices('a,"\\n\\r ', weights, k=random.choice([70, 300, 300, 300_000])))
        lines = io.StringIO(body + 'z"\\nend\\n', newline='').readlines()
        reader = csv.reader(lines, skipinitialspace=True); ends = [0] + [reader.line_num for row in reader]
        records = [''.join(lines[a:b]) for a, b in zip(ends, ends[1:])]
        name = '%d.csv' % number; write(SRC + '/' + name, 'sep=,\\n' + ''.join(lines))
        for n in random.sample(range(len(records)), min(len(records), 20)):
            if read('%s@row/%d' % (name, n + 1)) != records[n]: wrong.append([number, n])
        parts = [read('%s@row/%dof3' % (name, k)) for k in (1, 2, 3)]
        starts = {0}; at = 6
        for record in [''] + records: at += len(record); starts.add(at)
        if ''.join(parts) != read(name) or not {len(parts[0]), len(parts[0] + parts[1])} <= starts: wrong.append([number, 'parts'])
        if read(name + '@row/count') != '%d\\n' % len(records): wrong.append([number, 'count'])
    out(wrong)`);
  t.strictSame(wrong, []);
});

t.test('the separator', async (t) => {
  const w = await mounted(t);
  const pages = Array.from({ length: 90 }, (_, index) => `Page ${index}\n`).join('');
  const cases = [
    [`title\nHome | Shop\n${pages}`, { '2:1': 'Home | Shop\n', '2:2': 'ENOENT' }],
    [`Home | Shop\n${pages}`, { '1:1': 'Home | Shop\n' }],
    [`title\n${pages}a,b\nc;d\n"e,f"\n`, { '-3:1': 'a,b\n', '-2:1': 'c;d\n', '-1:1': 'e,f\n' }],
    ['price\n2,50\n3,10\n', { '2:1': '2,50\n' }],
    ['price\n"2,50"\n3\n', { '2:1': '2,50\n' }],
    ['Price, EUR\n1.002,50 €\n-3,10\n', { '2:1': '1.002,50 €\n' }],
    ['tags\na;b\nc\nd;e;f\n', { '2:1': 'a;b\n' }],
    ['order,items\n1,17;42\n2,8;15\n3,9\n', { '2:2': '17;42\n' }],
    ['order,items\n1,17;42\n2,8;15\n', { '2:2': '17;42\n' }],
    ['item|price\ntea|2,50\nmilk|1,10\n', { '2:2': '2,50\n' }],
    ['item;price, EUR\ntea;2,50\n', { '2:2': '2,50\n' }],
    ['tea;2,50\nmilk;1,10\n', { '1:2': '2,50\n' }],
    ['1,2\n3,4\n', { '2:2': '4\n' }],
    ['1,Home | Shop\n2,About | Shop\n', { '2:2': 'About | Shop\n' }],
    ['a;"b,c"\n', { '1:2': 'b,c\n' }],
    ['a, "b,c" ,d\n', { '1:2': 'b,c\n', '1:3': 'd\n' }],
    ['screen,27" wide,199\n', { '1:2': '27" wide\n', '1:3': '199\n' }],
    ['Report\nname,city\nAnn,Rome\n', { '3:2': 'Rome\n' }],
    ['Report, March\nitem;price\ntea;1,50\nrye;2,25\n', { '3:2': '1,50\n' }],
    ['Report\nby us\nfor you\n\nitem;price\ntea;2\n\nEnd\n', { '6:2': '2\n' }],
    [`${'# a, b; c\n'.repeat(150)}x|y\n1|2\n`, { '-1:2': '2\n' }],
    [`${pages}a,b,c,d,e,f\n7,8,9,0,1,2\n${pages}`, { '92:2': '8\n' }],
    ['1|Doe, J|3|4|5|6\n2|Roe, K|3|4|5|6\n', { '2:2': 'Roe, K\n' }],
    ['a,b,c\n1\n2\n3,4\n', { '4:2': '4\n' }],
    ['tea|2,50\nmilk|1,10\n', { '1:2': 'EINVAL' }],
    ['name\nDoe, John\nRoe, Jane\n', { '2:1': 'EINVAL' }],
    ['tags\na;b\nc;d\n', { '2:1': 'EINVAL' }],
    ['a,b\n1,"x" y\n2,z\n', { '2:2': 'EINVAL', '3:2': 'z\n' }],
    ['a,b\n"x\\",y",1\n', { '2:2': 'EINVAL' }],
  ].map(([content, wanted], index) => [`${index}.csv`, content, wanted]);
  await checkViews(t, w, 'line', cases);
  await checkViews(t, w, 'row', cases.slice(0, -1));
  t.match(await w.reasons(), /both "," and "\|"[^]*one column, or a table[^]*text follows the quote[^]*backslash/);
});

t.test('rows, and columns by name', async (t) => {
  const w = await mounted(t);
  const notes = 'id,note\r\n1,"one\ntwo,2\nthree"\r\n\r\n2,last';
  await checkViews(t, w, 'line', [
    ['a.csv', notes, { '2:1': 'EINVAL', '3:1': 'EINVAL', '-3:1': 'EINVAL', '6:2': 'last\n', '2:note': 'EINVAL' }],
    ['a.tsv', 'a\t"b\nc"\n', { '1:2': '"b\n', count: '2\n' }],
  ]);
  t.match(await w.reasons(), /starts inside a quoted cell that spans lines; read it through @row/);
  await checkViews(t, w, 'row', [
    [
      'a.csv',
      notes,
      { count: '4\n', 2: '1,"one\ntwo,2\nthree"\r\n', '2:note': 'one\ntwo,2\nthree\n', '3..': '\r\n2,last' },
    ],
    [
      'a.csv',
      notes,
      { '-1:id': '2\n', '3:note': 'ENOENT', 5: 'ENOENT', '-5': 'ENOENT', '5..': '', '-9..1': 'id,note\r\n' },
    ],
    ['a.csv', notes, { '2:3': 'ENOENT', '2:nope': 'ENOENT', 0: 'EINVAL', '2:': 'EINVAL', '1..2:id': 'id\n1\n' }],
    ['a.tsv', 'a\t"b\nc"\n', { '1:2': 'b\nc\n', count: '1\n' }],
    ['empty.csv', '', { count: '0\n', 1: 'ENOENT', '1..': '', '1of2': '' }],
    ['export', 'a;b\n1;2\n', { '2:b': '2\n' }],
    ['declared.csv', utf16('sep=;\r\na,x;b\r\n1;é\r\n'), { count: '2\n', '2:b': 'é\n', '2:a,x': '1\n' }],
    ['title.csv', 'Report;\n;\nitem;price\ntea;2,50\n', { '4:price': '2,50\n' }],
    ['mac.csv', 'a,b\r1,"x\ny"\r2,z\r', { count: '3\n', '2:b': 'x\ny\n' }],
    [
      'names.csv',
      '\ufeffid, km/h ,2024,1,cafe\u0301\na,b,c,d,e\n',
      { '2:id': 'a\n', '2:km%2Fh': 'b\n', '2:2024': 'c\n' },
    ],
    ['names.csv', '\ufeffid, km/h ,2024,1,cafe\u0301\na,b,c,d,e\n', { '2:1': 'a\n', '2:=1': 'd\n', '2:café': 'e\n' }],
    ['cp1252.csv', Buffer.from('n;Gr\xf6\xdfe\n1;\xe9\n', 'latin1'), { '2:Größe': '\\xe9\n' }],
    ['twice.csv', 'a,a,b\n1,2,3\n4,5,6,7\n8,9,0,\n', { '2:a': 'EINVAL', '2:b': '3\n', '3:b': 'EINVAL', '4:b': '0\n' }],
    ['open.csv', 'a,b\n1,"x\n2,y\n', { '1:b': 'b\n', 2: 'EINVAL', '2..': 'EINVAL', '-1': 'EINVAL', count: 'EINVAL' }],
  ]);
  t.match(
    await w.reasons(),
    /the header has "id", "note"[^]*both named "a"[^]*4 cells and the header 3[^]*row 2 is never closed/,
  );
});

t.test('rows are edited as lines are', async (t) => {
  const w = await mounted(t);
  const table = 'id,note\r\n1,"a\nb"\r\n2,c\r\n';
  const cases = [
    [table, 'rm f.csv@row/2', 'id,note\r\n2,c\r\n'],
    [table, `printf '3,"x\\ny"\\n4,z' > f.csv@row/-1`, 'id,note\r\n1,"a\nb"\r\n3,"x\ny"\r\n4,z\r\n'],
    [table, 'echo 5,e >> f.csv@row/2', 'id,note\r\n1,"a\nb"\r\n5,e\r\n2,c\r\n'],
    [table, 'tr a-c A-C < f.csv@row/2.. > f.csv@row/2..', 'id,note\r\n1,"A\nB"\r\n2,C\r\n'],
    [table, '{ echo 9,z; echo 3,late >> f.csv; } > f.csv@row/-1', 'id,note\r\n1,"a\nb"\r\n9,z\r\n3,late\n'],
    ['a,b\r\n1,"x\ny"', 'echo 2,z >> f.csv@row/-1', 'a,b\r\n1,"x\ny"\r\n2,z\r\n'],
    [utf16('sep=;\na;b\n1;"\n"\n'), 'echo "é;😀" > f.csv@row/1', utf16('sep=;\né;😀\n1;"\n"\n')],
    [table, `! /bin/echo '3,"open' > f.csv@row/2; ! rm f.csv@row/2:id; ! rm f.csv@row/4`, table],
    ['a,b\n1,"x\n2,y\n', '! rm f.csv@row/2; ! rm f.csv@row/-1; ! rm f.csv@row/2..', 'a,b\n1,"x\n2,y\n'],
    ['a,b\n1,"x\n2,y\n3,"z"\n', '! rm f.csv@row/2', 'a,b\n1,"x\n2,y\n3,"z"\n'],
  ];
  for (const [before, script, after] of cases) {
    w.put('f.csv', before);
    t.equal((await w.sh(`${script}\nbase64 -w0 f.csv`)).trim(), Buffer.from(after).toString('base64'), script);
  }
  t.match(await w.reasons(), /in the new text, a quote is left open[^]*never closed[^]*a stray quote/);
});

t.test('rows are indexed in bounded memory', async (t) => {
  const w = await mounted(t);
  const scanned = () => w.metric('livefs_line_scanned_bytes_total');
  await w.sh(`{ echo id,note; yes '7,"two\nlines, ""so"""' | head -n 8000000; } > $SRC/f.csv`);
  t.equal(await w.sh('cat f.csv@row/count f.csv@row/3999999:note'), '4000001\ntwo\nlines, "so"\n');
  const before = await scanned();
  t.equal(
    await w.sh(`printf '8,"x\\n' >> f.csv; cat f.csv@row/7:id; echo 'y"' >> $SRC/f.csv; cat f.csv@row/-1:note`),
    '7\nx\ny\n',
  );
  t.ok((await scanned()) - before < 2e6, 'after an append, only the end is scanned');
  t.ok((await w.metric('livefs_line_index_bytes')) < 1e5);
  t.ok(memoryOf(w.pid, 'VmHWM') < 150e6, `peak memory ${memoryOf(w.pid, 'VmHWM')}`);
  t.equal(await w.sh('rm f.csv@line/2..3; cat f.csv@row/count'), '4000001\n', 'an edit drops the index');
});

t.test('rows and gzip through fuse-native', async (t) => {
  const w = await mounted(t, { driver: 'fuse-native' });
  w.put('f.csv', `id,größe\n${'1,"a\nb"\n'.repeat(50_000)}2,c\n`);
  t.equal(
    await w.sh('gzip < f.csv > g.csv.gz; rm f.csv@row/2; cat {f.csv,g.csv.gz}@row/{count,-1:größe}'),
    '50001\nc\n50002\nc\n',
  );
});

t.test('a name is looked for again in a header that has changed', async (t) => {
  const w = await mounted(t);
  w.put('t.csv', `a,b\n${'1,2\n'.repeat(100_000)}`);
  const cell = 'sleep 0.05; cat t.csv@row/count t.csv@row/90000:a t.csv@row/90000:a | tail -n 2';
  t.equal(await w.sh(`${cell}; printf b,a 1<> $SRC/t.csv; ${cell}`), '1\n1\n2\n2\n');
});
