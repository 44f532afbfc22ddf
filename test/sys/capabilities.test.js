import t from 'tap';
import { AS_NOBODY, mounted } from '../support/mount.js';

const nobody = AS_NOBODY.join(' ');
const nobodyWith = (name) => `${nobody} --inh-caps=+${name} --ambient-caps=+${name}`;
const rootWithout = (names) => `setpriv --bounding-set=${names.replace(/\w+/g, '-$&')}`;
const CAPABILITIES = ['dac_read_search', 'dac_override', 'fowner', 'chown', 'fsetid', 'mknod', 'sys_admin'];
const CALLERS = {
  root: '',
  nobody,
  ...Object.fromEntries(CAPABILITIES.map((name) => [`nobody with ${name}`, nobodyWith(name)])),
  ...Object.fromEntries(CAPABILITIES.map((name) => [`root without ${name}`, rootWithout(name)])),
  'root without any': rootWithout('all'),
  'root without overrides': rootWithout('dac_read_search,dac_override'),
  'nobody in a user namespace': `${nobody} unshare -r`,
  'root in a user namespace': 'unshare -r',
};

const TRIES = `
import errno, json, os, stat
def code(action):
    try: return action() or 'ok'
    except OSError as error: return errno.errorcode[error.errno]
def change(path, how):
    with open(path, how) as file: file.write('x')
    return oct(os.stat(path).st_mode)
print(json.dumps({name: code(action) for name, action in {
    'read': lambda: open('secret').read(),
    'read within': lambda: open('closed/f').read(),
    'list': lambda: os.listdir('closed'),
    'append': lambda: change('secret', 'a'),
    'rewrite': lambda: change('rewritten', 'w'),
    'create': lambda: change('closed/new', 'x'),
    'chmod': lambda: os.chmod('modes', 0o640),
    'utime': lambda: os.utime('modes', (1, 1)),
    'chown': lambda: os.chown('given', 7, 7),
    'unlink in a sticky folder': lambda: os.unlink('sticky/f'),
    'mknod': lambda: os.mknod('sticky/null', stat.S_IFCHR | 0o600, os.makedev(1, 3)),
    'append to set-id': lambda: change('set-id', 'a'),
    'rewrite set-id': lambda: change('set-id2', 'w'),
    'trusted': lambda: os.listxattr('modes'),
}.items()}))`;

const SCRIPT = `
  seen = {}
  for name, prefix in json.loads(os.environ['CALLERS']).items():
      os.mkdir(name)
      for path, mode in {'closed/': 0o700, 'sticky/': 0o1777, 'closed/f': 0o644, 'sticky/f': 0o644, 'secret': 0o600,
                         'rewritten': 0o600, 'modes': 0o644, 'given': 0o644, 'set-id': 0o6777, 'set-id2': 0o6777}.items():
          path = f'{name}/{path}'
          os.mkdir(path) if path.endswith('/') else write(path, 'old')
          os.chown(path, 1000, 1000)
          os.chmod(path, mode)
      os.setxattr(f'{name}/modes', 'trusted.mark', b'1')
      command = [*prefix.split(), sys.executable, '-ISc', os.environ['TRIES']]
      seen[name] = json.loads(subprocess.check_output(command, cwd=name))
  out(seen)`;

t.test('each caller can do what its capabilities allow in a plain folder', async (t) => {
  const w = await mounted(t, { protect: true, args: ['--atomic', '*/rewritten', '--atomic', '*/set-id2'] });
  const env = { CALLERS: JSON.stringify(CALLERS), TRIES };
  await w.sh('mkdir "$DIR/plain"');
  const plain = await w.py(SCRIPT, { env, cwd: `${w.dir}/plain` });
  t.match(plain['nobody with dac_read_search'], { read: 'old', append: 'EACCES' });
  t.match(plain['root without any'], { read: 'EACCES', 'append to set-id': '0o100777' });
  t.same(await w.py(SCRIPT, { env }), plain);
});

t.test('where livefs is the only judge, capabilities count too, and those of another namespace do not', async (t) => {
  const w = await mounted(t, { protect: true });
  await w.sh(`
    echo secret > f; chown 1000 f; chmod 600 f; echo open > f; chmod 644 f
    echo 1 > queue; chown 1000 queue; echo own > own; chmod 444 own`);
  const reads = async (caller, path) => (await w.try(`${CALLERS[caller]} cat ${path}`)).stdout;
  const refused = ['nobody', 'root without overrides', 'nobody in a user namespace', 'root in a user namespace'];
  for (const caller of refused) t.equal(await reads(caller, 'f@history/1'), '', caller);
  t.equal(await reads('nobody with dac_read_search', 'f@history/1'), 'secret\n');
  for (const caller of refused.slice(0, 3)) t.equal(await reads(caller, 'queue@drain'), '', caller);
  t.equal(await reads('nobody with dac_override', 'queue@drain'), '1\n');
  t.equal(await w.sh(`unshare -r sh -c 'echo more >> own'; cat own`), 'own\nmore\n');
});

t.test('on a mount for root alone, dropped capabilities are gone too', async (t) => {
  const w = await mounted(t);
  await w.sh('echo secret > f; chown 1000 f; chmod 600 f');
  t.match(await w.try(`${CALLERS['root without overrides']} cat f`), { stdout: '', stderr: /Permission denied/ });
});
