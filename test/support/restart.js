// Mounts with a keeper, and Python for making their servers go.
import fs from 'node:fs';
import { mounted } from './mount.js';

const RESTARTING = `
def server():
    return report('status')['pid']

def crash():
    pid = server()
    os.kill(pid, signal.SIGKILL)
    until(lambda: server() != pid)

def reload():
    subprocess.run(['livefs', 'reload', os.environ['MNT']], check=True)
`.replaceAll('\n', '\n    ');

/** `w.across` runs Python that can call crash() and reload(). Indent it by four spaces. */
export async function kept(t, { args = [], ...options } = {}) {
  const w = await mounted(t, { ...options, args: ['--restart', ...args] });
  w.across = (script, given) => w.py(RESTARTING + script, { timeout: 120_000, ...given });
  w.log = () =>
    w.server.stderr
      .split('\n')
      .filter((line) => line.startsWith('{'))
      .map((line) => JSON.parse(line).msg);
  return w;
}

/** The keeper's children by their names. */
export function childrenOf(keeper) {
  const read = (file) => fs.readFileSync(`/proc/${file}`, 'utf8').trim();
  const pids = read(`${keeper}/task/${keeper}/children`).split(' ').filter(Boolean).map(Number);
  const named = (pid) => {
    try {
      return [[read(`${pid}/comm`), pid]];
    } catch {
      return [];
    }
  };
  return Object.fromEntries(pids.flatMap(named));
}

export function hasEnded(pid) {
  try {
    return /^State:\s+Z/m.test(fs.readFileSync(`/proc/${pid}/status`, 'utf8'));
  } catch {
    return true;
  }
}
