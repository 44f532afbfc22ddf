import fs from 'node:fs';
import net from 'node:net';
import t from 'tap';
import { mount } from '../../dist/index.js';
import { mounted, ROOT, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

const DOORS = ['c.php@line/1..', 'c.php@line/', 'c.php@share/r', 'n.html@history/1', 'r.txt@drain', '.livefs/metrics'];

async function freePort() {
  const probe = net.createServer();
  await new Promise((resolve) => probe.listen(0, '127.0.0.1', resolve));
  const { port } = probe.address();
  await new Promise((resolve) => probe.close(resolve));
  return port;
}

async function site(t, args = []) {
  const w = await mounted(t, { protect: true, args });
  await w.sh('echo secret > c.php; echo old > n.html; echo new > n.html; echo queued > r.txt');
  return w;
}

/** Starts a server, and gives a function for the statuses of some paths. */
async function serving(w, command) {
  const port = await freePort();
  const server = w.bg(command(port));
  const url = `http://127.0.0.1:${port}`;
  const curl = (paths) =>
    `curl -s --noproxy '*' -w '%{http_code} ' ${paths.map((path) => `-o /dev/null ${url}/${path}`).join(' ')}`;
  await eventually(
    async () => (await w.try(curl(['n.html']))).stdout === '200 ',
    () => `a server: ${server.stderr}`,
  );
  return async (paths, first = ':') => (await w.sh(`${first}; ${curl(paths)}`)).trim().split(' ').map(Number);
}

const nginx = (w) => (port) => {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((use) => `${use}_temp_path ${w.dir}/t;`);
  fs.writeFileSync(
    `${w.dir}/nginx.conf`,
    `daemon off; pid ${w.dir}/nginx.pid; events {}
    http { access_log off; ${temporary.join(' ')}
      server { listen 127.0.0.1:${port}; root ${w.mnt}; location ~ \\.php$ { deny all; } } }`,
  );
  return `exec nginx -e "$DIR/nginx.log" -c "$DIR/nginx.conf"`;
};

const missing = DOORS.map(() => 404);

t.test('nginx finds no view and no stats, whatever the kernel remembers', async (t) => {
  const w = await site(t);
  const get = await serving(w, nginx(w));
  t.strictSame(await get(['c.php', ...DOORS]), [403, ...missing]);
  t.strictSame(await get(DOORS, `stat ${DOORS.join(' ')} > /dev/null`), missing, 'just after root looked');
  await w.sh('ln -s c.php link; ln -s c.php@line/1 line; ln -s .livefs stats');
  t.strictSame(await get(['link@line/1', 'line', 'stats/metrics', '.livefs/history/']), [404, 404, 404, 404]);

  const root = w.bgPy(`
    print('reading', flush=True)
    while not os.path.exists('stop'):
        assert read('c.php@line/1') == 'secret\\n' and read('n.html@history/1') == 'old\\n' and report('status')`);
  await root.shows('reading');
  t.strictSame(new Set(await get(Array(50).fill(DOORS).flat())), new Set([404]), 'nor while root reads');
  await w.sh('touch stop');
  t.match(await root.done, { status: 0, stderr: /^$/ }, 'and root never misses one');
  t.equal((await w.reasons()).match(/hidden from nginx; --views-for/g).length, 1);
});

t.test("Python's http.server drains nothing", async (t) => {
  const w = await site(t);
  for (const module of ['-m http.server', '-X utf8 -umhttp.server']) {
    const get = await serving(w, (port) => `exec python3 ${module} --bind 127.0.0.1 ${port}`);
    t.strictSame(await get(DOORS, 'cat c.php@line/1 > /dev/null'), missing);
  }
  t.equal(await w.sh('cat r.txt'), 'queued\n');
  const shell = `cp /bin/cat "$DIR/php-fpm8.2"; read line < c.php@line/1; exec "$DIR/php-fpm8.2" c.php@line/1`;
  t.match((await w.try(shell)).stderr, /No such file/, 'a process is judged again after exec');
});

t.test('--views-for names a server, and hides from another program', async (t) => {
  const w = await site(t, ['--views-for', 'nginx', '--views-for', '!head']);
  const get = await serving(w, nginx(w));
  t.strictSame(await get(['c.php@line/1', '.livefs/metrics']), [200, 200]);
  t.equal((await w.try('head c.php@line/1 .livefs/metrics')).stderr.match(/No such file/g).length, 2);
  t.notMatch(await w.reasons(), /listens/);
});

t.test('another program that listens is named once', async (t) => {
  const w = await site(t);
  const use = (listens) => `
    import socket
    server = socket.create_server(('127.0.0.1', 0))
    client = socket.create_connection(server.getsockname())
    if not ${listens}: server.close()
    for _ in range(2): read('c.php@line/1'); read('n.html@history/1'); time.sleep(0.6)
    read('c.php@line/1')
    out([os.getpid(), client.getpeername()[1] if ${listens} else 0])`;
  const [[pid, port]] = await Promise.all([w.py(use('True')), w.py(use('False'))]);
  t.match(await w.reasons(), new RegExp(`^pid ${pid} \\(python3\\) listens on port ${port} [^\\n]*--no-views[^\\n]*$`));
});

t.test("--no-views leaves the stats tree and livefs's own commands", async (t) => {
  const w = await site(t, ['--no-views', '--views-for', 'tail']);
  t.strictSame(await w.py(`out([code(os.stat, path) for path in ${JSON.stringify(DOORS)}])`), [
    ...Array(5).fill('ENOENT'),
    'ok',
  ]);
  t.equal(await w.sh('tail c.php@line/1'), 'secret\n');
  t.match(await w.sh('livefs history n.html'), /overwritten/);
  t.equal(await w.sh('livefs undo n.html > /dev/null; livefs rewrite n.html -- tr a-z A-Z; cat n.html'), 'OLD\n');
});

t.test('the options come from a config file, fstab and the library too', async (t) => {
  const w = workspace(t);
  w.put('f', 'one\n');
  fs.mkdirSync(w.mnt);
  const seen = async () => (await w.try('cat mnt/f@line/1; tail mnt/f@line/1; livefs unmount mnt')).stdout;
  await w.sh(
    `printf 'views: false\\nviews-for: [tail]\\n' > c.yaml; livefs mount mnt --source src --config c.yaml --daemon`,
  );
  t.equal(await seen(), 'one\n');
  await w.sh(`${process.execPath} ${ROOT}/dist/cli/mount-helper.js src mnt -o no_views,views_for=tail`);
  t.equal(await seen(), 'one\n');
  await mount(w.mnt, { source: w.src, views: false, viewsFor: 'tail' });
  t.equal(await seen(), 'one\n');
});

t.test('a process that has used many views loses them when it becomes a server', async (t) => {
  const w = await site(t);
  const found = await w.py(`
    def named(name): write('/proc/self/comm', name); return {code(read, 'c.php@line/1') for _ in range(100)}
    out([list(named(name)) for name in ['reader', 'nginx', 'reader']])`);
  t.strictSame(found, [['ok'], ['ENOENT'], ['ok']]);
});
