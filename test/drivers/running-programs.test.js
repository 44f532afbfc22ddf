import fs from 'node:fs';
import t from 'tap';
import { mounted } from '../support/mount.js';

const SCRIPT = `
  WAYS = {'append': os.O_WRONLY | os.O_APPEND, 'write': os.O_WRONLY, 'update': os.O_RDWR,
          'read and append': os.O_RDWR | os.O_APPEND, 'rewrite': os.O_WRONLY | os.O_TRUNC}
  program, seen = read('/bin/sleep'), {}
  def run(path): return code(subprocess.run, [path, '0'])
  def opens(path, flags): return code(lambda: os.close(os.open(path, flags)))
  def install(path):
      write(path, program)
      os.chmod(path, 0o755)
      return path
  for way, flags in WAYS.items():
      for company in ['alone', 'beside a reader', 'by another name']:
          name = other = install(f'./{way} {company}')
          if company == 'by another name': os.link(name, other := name + ' 2')
          reader = os.open(name, os.O_RDONLY) if company == 'beside a reader' else None
          writer = os.open(other, flags)
          if way == 'rewrite': os.write(writer, program.encode('latin1'))
          results = [run(name)]
          # This reader comes second, and so gets another of the kernel's inodes than the writer has.
          later = os.open(name, os.O_RDONLY)
          os.close(writer)
          running = subprocess.Popen([name, '60'])
          results += [opens(path, each) for path in [name, other] for each in WAYS.values()]
          results.append(code(os.truncate, other, 0))
          running.kill()
          running.wait()
          seen[name] = results + [opens(other, os.O_WRONLY | os.O_APPEND), run(name)]
          for fd in filter(None, [reader, later]): os.close(fd)
  held = os.open(install('./replaced'), WAYS['append'])
  os.rename(install('./new'), 'replaced')
  seen['others'] = [run('./replaced'), code(subprocess.run, [install('./unrelated'), '0'])]
  out(seen)`;

for (const [name, options] of Object.entries({
  protected: { protect: true },
  'staged, without passthrough': { driver: 'kernel without passthrough' },
}))
  t.test(`a file is either written or run, as in a plain folder: ${name}`, async (t) => {
    const w = await mounted(t, options);
    fs.mkdirSync(`${w.dir}/plain`);
    const plain = await w.py(SCRIPT, { cwd: `${w.dir}/plain` });
    t.same(plain['./append alone'], [...Array(12).fill('ETXTBSY'), 'ok', 'ok']);
    t.same(await w.py(SCRIPT), plain);
  });
