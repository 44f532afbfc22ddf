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

/** The server is killed on its way out of the system call that does the work. */
export const KILLED_AFTER = `
    def killed_after(call, path, action):
        pid = server()
        tracer = subprocess.Popen(['strace', '-o', os.environ['DIR'] + '/trace', '-P', path, '-e', 'trace=' + call,
                                   '-e', 'inject=%s:delay_exit=60s' % call, '-p', str(pid)], stderr=subprocess.PIPE)
        tracer.stderr.readline()
        outcome = []; caller = threading.Thread(target=lambda: outcome.append(action()), daemon=True); caller.start()
        try: until(lambda: 'DELAYED' in read(os.environ['DIR'] + '/trace')); os.kill(pid, signal.SIGKILL)
        finally: tracer.kill()
        tracer.wait(); caller.join(); assert outcome`;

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
