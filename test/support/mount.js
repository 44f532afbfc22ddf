import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { eventually, output, run, start } from './run.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const ENTRY = path.join(ROOT, 'dist/entry.cjs');
export const LIVEFS = [process.execPath, ENTRY];
export const AS_NOBODY = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'];

const PEERS = path.join(ROOT, 'test/peers/node_modules');
const PRELUDE = fs.readFileSync(new URL('prelude.py', import.meta.url), 'utf8');

/** Every way in which a mount is served. */
export const DRIVERS = {
  kernel: { args: [] },
  'kernel without passthrough': { args: ['--no-kernel-passthrough'] },
  'fuse-native': { args: ['--driver', 'fuse-native'] },
  'fuse-napi': {
    args: ['--driver', 'fuse-native'],
    node: path.join(PEERS, '.node22/bin/node'),
    env: { NODE_PATH: PEERS },
  },
};
export const KERNEL_MODES = ['kernel', 'kernel without passthrough'];

if (process.geteuid() !== 0)
  throw new Error('these tests mount filesystems and act as other users, so they need root: run make test');

export function mountsUnder(folder) {
  const points = fs
    .readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .map((line) => line.split(' ')[1] ?? '');
  const unescape = (point) => point.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8)));
  return points.map(unescape).filter((point) => `${point}/`.startsWith(`${folder}/`));
}

/** A folder for one test, with `livefs` on the PATH. What the test started and mounted there goes with it. */
export function workspace(t) {
  const dir = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), 'livefs-test-')));
  const [src, mnt, bin] = ['src', 'mnt', 'bin'].map((name) => path.join(dir, name));
  for (const folder of [src, bin]) fs.mkdirSync(folder);
  fs.chmodSync(dir, 0o755);
  fs.symlinkSync(ENTRY, path.join(bin, 'livefs'));
  const jobs = [];
  const w = {
    dir,
    src,
    mnt,
    cwd: dir,
    env: { DIR: dir, SRC: src, MNT: mnt, PATH: `${bin}:${process.env.PATH}:/usr/sbin:/sbin` },
    /** Goes before every command. */
    prefix: [],
    beforeRemoval: [],
    options: (options) => ({ cwd: w.cwd, ...options, env: { ...w.env, ...options?.env } }),
    start(argv, options) {
      const job = start([...w.prefix, ...argv], w.options(options));
      jobs.push(job);
      return job;
    },
    /** Runs a script that must succeed, and gives its output. */
    sh: (script, options) => output([...w.prefix, 'bash', '-eu', '-c', script], w.options(options)),
    /** Runs a script that may fail. */
    try: (script, options) => run([...w.prefix, 'bash', '-c', script], w.options(options)),
    bg: (script, options) => w.start(['bash', '-c', script], options),
    /** Runs Python, and gives what it passed to out(). */
    py: async (script, options) => JSON.parse(await output([...w.prefix, ...python(script)], w.options(options))),
    bgPy: (script, options) => w.start(python(script), options),
    put(name, content) {
      fs.mkdirSync(path.dirname(path.join(w.src, name)), { recursive: true });
      fs.writeFileSync(path.join(w.src, name), content);
    },
    get: (name) => fs.readFileSync(path.join(w.src, name), 'utf8'),
    report: async (name) => JSON.parse(await w.sh(`cat "$STATS/self/${name}.json"`)),
    metric: (name) => w.py(`out(metric(${JSON.stringify(name)}))`),
    reasons: async () => (await w.report('errors')).map(({ reason }) => reason).join('\n'),
  };
  t.teardown(async () => {
    await Promise.allSettled(jobs.map((job) => job.kill()));
    const faults = [];
    for (const step of w.beforeRemoval) await (async () => step())().catch((error) => faults.push(error));
    for (const point of mountsUnder(dir).reverse()) {
      await run([...LIVEFS, 'unmount', point]);
      await run(['umount', '-l', point]);
    }
    await output(['rm', '-rf', '--one-file-system', dir], { timeout: 300_000 });
    if (faults.length > 0) throw faults[0];
  });
  return w;
}

export function python(script) {
  const indent = /^\n( *)/.exec(script)?.[1] ?? '';
  return ['/usr/bin/python3', '-c', PRELUDE + script.replaceAll(`\n${indent}`, '\n')];
}

/** A private bind mount goes on showing the folder itself, whatever is mounted over it. */
function coverSource(w) {
  if (w.covered) return;
  const beneath = path.join(w.dir, 'beneath');
  fs.mkdirSync(beneath);
  const namespace = w.prefix[0] === 'nsenter' ? w.prefix.slice(0, 4) : [];
  const [program, ...args] = [...namespace, 'mount', '--rbind', '--make-rprivate', w.src, beneath];
  execFileSync(program, args);
  Object.assign(w.env, { MNT: w.src, SRC: beneath });
  Object.assign(w, { covered: true, mnt: w.src, src: namespace.length > 0 ? w.src : beneath });
}

/**
 * Serves a workspace's mountpoint in the foreground, and makes it the folder that commands run in.
 * With `protect`, the source is mounted over where it stands and becomes `w.mnt` and `$MNT`. `w.src` and `$SRC`
 * then lead to what lies beneath, so `put`, `get` and a look behind the mount work as ever.
 */
export async function serve(w, { args = [], source = true, driver = 'kernel', wrap = [], protect = false } = {}) {
  if (protect) coverSource(w);
  const { args: driverArgs, node = process.execPath, env } = DRIVERS[driver];
  const argv = [
    ...wrap,
    node,
    w.entry ?? ENTRY,
    protect ? 'protect' : 'mount',
    w.mnt,
    ...(source && !protect ? ['--source', w.src] : []),
    ...driverArgs,
    ...args,
  ];
  const server = start([...w.prefix, ...argv], { ...w.options({ env }), cwd: w.dir, timeout: 3_600_000 });
  server.stop = async () => {
    const stubborn = setTimeout(() => server.kill(), 10_000);
    return server.kill('SIGTERM').finally(() => clearTimeout(stubborn));
  };
  w.beforeRemoval.push(server.stop);
  await eventually(
    () => !server.running || server.stderr.includes('"msg":"mounted"'),
    () => `a mount: ${server.stderr}`,
  );
  if (!server.running) throw new Error(`could not mount: ${server.stderr}`);
  const mounted = JSON.parse(server.stderr.split('\n').find((line) => line.includes('"msg":"mounted"')));
  if (mounted.driver !== driver.split(' ')[0]) throw new Error(`asked for ${driver}, and got ${mounted.driver}`);
  Object.assign(w, { server, cwd: w.mnt, url: mounted.metrics, pid: mounted.pid });
  w.env.STATS = source ? path.join(w.mnt, '.livefs') : w.mnt;
  return w;
}

/** A mount for one test. The test fails if the server met a bug on the way. */
export async function mounted(t, options = {}) {
  const w = workspace(t);
  await options.before?.(w);
  await serve(w, options);
  w.beforeRemoval.push(() => {
    if (w.server.stderr.includes('"stack"')) throw new Error(`the server logged a fault: ${w.server.stderr}`);
  });
  return w;
}

/**
 * Runs all further commands as `nobody`, in a mount namespace where that user can open /dev/fuse
 * and read the package, as on an ordinary host.
 */
export async function becomeNobody(w) {
  const script = `
    mkdir dev pkg && mount -t tmpfs tmpfs dev && mknod -m 666 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse
    mount --rbind "$0" pkg && echo ready && exec sleep 3600`;
  const holder = start(['unshare', '-m', 'sh', '-ec', script, ROOT], { cwd: w.dir, timeout: 3_600_000 });
  await holder.shows('ready');
  w.beforeRemoval.push(() => holder.kill());
  w.entry = path.join(w.dir, 'pkg/dist/entry.cjs');
  await w.sh(`ln -sf ${w.entry} bin/livefs; chown -R 65534:65534 src; chown 65534:65534 .`);
  const enter = ['nsenter', '-m', '-t', String(holder.pid), ...AS_NOBODY];
  Object.assign(w.env, { HOME: w.dir });
  w.prefix = [...enter, 'sh', '-c', 'cd "$WORK" && exec "$@"', 'sh'];
  const { options } = w;
  w.options = (given) => {
    const { cwd, env, ...rest } = options(given);
    return { ...rest, env: { ...env, WORK: w.server ? cwd : w.dir } };
  };
}

/** A field of /proc/PID/status, in bytes. */
export const memoryOf = (pid, field) =>
  1024 * Number(new RegExp(`${field}:\\s*(\\d+)`).exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);
export const descriptorsOf = (pid) => fs.readdirSync(`/proc/${pid}/fd`).length;
