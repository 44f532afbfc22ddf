// What still answers while a part of the source does not.
import { Share } from '../../test/support/share.js';
import { serve } from '../../test/support/mount.js';
import { LONG, newWorkspace, under } from '../rig.js';

const BUSY = `
    def busy(work):
        for n in range(10 ** 9): work('%d\\n' % n)
    for work in [lambda text: write('share/log', text, 'a'), lambda text: write('share/plain', text),
                 lambda text: (write('share/next', text), os.rename('share/next', 'share/renamed'))]: fork(busy, work)
    print('busy', flush=True); time.sleep(3600)`;

export default async function frozen() {
  const w = newWorkspace();
  const share = new Share(w, `${w.src}/share`);
  await share.mount();
  await serve(w, { protect: true, args: ['--metrics', '0'] });
  w.beforeRemoval.push(() => share.drop());
  const busy = w.bgPy(BUSY, LONG);
  await busy.shows('busy');
  const longest = await w.py(
    `
    import urllib.error, urllib.request
    def health():
        try: urllib.request.urlopen('${new URL('/healthz', w.url)}').read()
        except urllib.error.HTTPError as error: assert error.code == 503
    def timed(action):
        start = time.perf_counter(); action(); return time.perf_counter() - start
    actions, longest = [lambda: report('status'), health, lambda: write('local', 'x', 'a')], 0
    for action in actions: action()
    for round in range(30):
        time.sleep(0.1); os.kill(${share.job.pid}, signal.SIGSTOP)
        thaw = subprocess.Popen('sleep 0.5; kill -CONT ${share.job.pid}', shell=True)
        while thaw.poll() is None: longest = max(longest, *map(timed, actions))
    out(longest)`,
    LONG,
  );
  await busy.kill();
  under('longest wait for status, `/healthz` or a local append, in 30 freezes of a busy share', longest, 0.1);
}
