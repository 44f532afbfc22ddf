// Tests never call into a mount themselves: a child does, and is given up on after a timeout.
import { spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';

const TIMEOUT_MS = 60_000;

/** Starts a program in a process group of its own. `done` rejects if it outlasts its timeout. */
export function start(argv, { cwd, env, input, timeout = TIMEOUT_MS } = {}) {
  // tap puts its own loaders and its choice of colour into the environment, and make its flags.
  const unset = ['NODE_OPTIONS', 'NO_COLOR', 'FORCE_COLOR', 'MAKEFLAGS', 'MAKELEVEL'].flatMap((name) => ['-u', name]);
  const child = spawn('env', [...unset, 'sh', '-c', 'cd "$0" && exec "$@"', cwd ?? '/', ...argv], {
    detached: true,
    // Extra certificates cost every Node process 0.1 s at its start.
    env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined, LC_ALL: 'C.UTF-8', ...env },
  });
  const job = {
    pid: child.pid,
    stdout: '',
    stderr: '',
    running: true,
    stdin: child.stdin,
    kill(signal = 'SIGKILL') {
      try {
        if (job.running) process.kill(-child.pid, signal);
      } catch (error) {
        if (error.code !== 'ESRCH') throw error;
      }
      return job.done;
    },
    /** Waits until its output holds `text`. */
    shows: (text, ms) =>
      eventually(
        () => (job.stdout + job.stderr).includes(text),
        () => `${JSON.stringify(text)} in ${JSON.stringify((job.stdout + job.stderr).slice(-2000))}`,
        ms,
      ),
  };
  child.stdout.setEncoding('utf8').on('data', (text) => (job.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (job.stderr += text));
  child.stdin.on('error', () => {});
  if (input !== null) child.stdin.end(input);
  job.done = new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      job.kill();
      for (const handle of [child.stdout, child.stderr]) handle.destroy();
      child.unref();
      reject(
        new Error(`timed out: ${argv.join(' ').slice(0, 300)}\n${job.stdout.slice(-1000)}${job.stderr.slice(-1000)}`),
      );
    }, timeout).unref();
    child.on('close', (status, signal) => {
      clearTimeout(timer);
      job.running = false;
      resolve({ status, signal, stdout: job.stdout, stderr: job.stderr });
    });
  });
  job.done.catch(() => {});
  return job;
}

export const run = (argv, options) => start(argv, options).done;

/** The output of a program that must succeed. */
export async function output(argv, options) {
  const { status, signal, stdout, stderr } = await run(argv, options);
  if (status !== 0)
    throw new Error(
      `${signal ?? status} from ${argv.join(' ').slice(0, 600)}\n${stdout.slice(-2000)}${stderr.slice(-2000)}`,
    );
  return stdout;
}

export async function eventually(check, what = String(check), ms = 30_000) {
  for (const deadline = Date.now() + ms; ; await sleep(10)) {
    const result = await check();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${typeof what === 'function' ? what() : what}`);
  }
}

export { sleep };
