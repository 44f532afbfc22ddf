import t from 'tap';
import { loadConfig } from '../../dist/server/config.js';
import { parseDuration, parseSize } from '../../dist/server/values.js';
import { mounted, workspace } from '../support/mount.js';

t.test('durations and sizes as people type them', async (t) => {
  const durations = {
    '1h30m': 5_400_000,
    '1h 30min 5s': 5_405_000,
    '5min': 300_000,
    '5 min': 300_000,
    '5\u00a0Minutes': 300_000,
    '1.5h': 5_400_000,
    '.5s': 500,
    '1s250ms': 1250,
    '2 weeks': 1_209_600_000,
  };
  for (const [text, ms] of Object.entries(durations)) t.equal(parseDuration(text, false), ms, text);
  for (const text of ['', '8', '1h30', '30m1h', '1m1m', '5M', '1 month', '-5s', '5s!', '25d', '1 5s', '1constructor'])
    t.throws(() => parseDuration(text, false), /expected a duration/, text);
  t.throws(() => parseDuration('1,5h', false), /decimal point/);

  const sizes = { '1.5G': 1.5 * 2 ** 30, '1T': 2 ** 40, '2 TiB': 2 ** 41, '64kb': 65536, '0.1K': 102, '10 bytes': 10 };
  for (const [text, bytes] of Object.entries(sizes)) t.equal(parseSize(text), bytes, text);
  for (const text of ['', '1.5', '0K', '1X', '-1K', '1e3', '9999999T', '1G1M'])
    t.throws(() => parseSize(text), /expected a size/, text);
  t.throws(() => parseSize('1,5G'), /decimal point/);
});

t.test('a config as people paste and save it', async (t) => {
  const w = workspace(t);
  const load = (content) => (w.put('c', content), loadConfig(`${w.src}/c`));
  const yaml = 'share-wait: 5 min\nin-place: a.db\nfiles:\n  url: { exec: [echo, "http://a // b", c//d] }\n';
  const json =
    '"share-wait": "5m", "in-place": "a.db",\n"files": { "url": { "exec": ["echo", "http://a // b", "c//d"] } }';
  const forms = {
    'a // line': `// it's mine: all\n${yaml}`,
    '// after a value': yaml.replace('a.db', 'a.db // the database'),
    'JSON with comments': `// top\n{ /* one\n two */\n${json.replace(',', ',// wait\n')} // end\n}`,
    'a no-break space after a key': yaml.replace(': ', ':\u00a0'),
    'one after a value': yaml.replace('a.db', 'a.db\u00a0'),
    'some as indentation': yaml.replace('  ', '\u00a0\u00a0'),
    'a fence': `\`\`\`yaml\n${yaml}\`\`\`\n`,
    'a fence around JSON': `~~~\r\n{${json}}\r\n~~~`,
    'UTF-16LE': Buffer.from(yaml, 'utf16le'),
    'UTF-16BE': Buffer.from(yaml, 'utf16le').swap16(),
  };
  const plain = load(yaml);
  t.match(plain, { shareWait: 300_000 });
  for (const [what, content] of Object.entries(forms)) t.strictSame(load(content), plain, what);

  t.throws(() => load('```\n// a\n/* b\n*/\nsorce: x\n```'), /c:5: sorce: there is no such option/);
  const script = 'files:\n  f:\n    exec:\n      - node\n      - -e\n      - |\n        1 // one\n';
  t.match(JSON.stringify(load(script)), '1 // one', 'a script keeps its comments');
  t.throws(() => load(`// mine\n${script}`), /line 1 has a \/\/ or \/\* comment/);
  t.throws(() => load(`metrics:\u00a00\n${script}`), /line 1 has a no-break space/);
});

t.test('a mount takes them', async (t) => {
  const config = Buffer.from('```yaml\n// limits\nmax-file-size:\u00a01.5K\nmax-total-size: 1T\n```\n', 'utf16le');
  const w = await mounted(t, {
    before: (w) => w.put('../c.yaml', config),
    args: ['--config', 'c.yaml', '--share-wait', '1h30m', '--expire', 'values/*=5 min'],
  });
  t.same(
    await w.py(`out([code(write, '.livefs/textfile/a.prom', '#' * (size - 1) + '\\n') for size in (1536, 1537)])`),
    ['ok', 'EFBIG'],
  );
});
