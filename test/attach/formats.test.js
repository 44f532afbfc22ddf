// Samples of what programs say to a mount, and of what it saves of them.
import t from 'tap';
import { mounted, ROOT } from '../support/mount.js';

t.test('the hellos of protocol 1 are understood, and a saved total of a summary goes on', async (t) => {
  const before = (w) => w.sh(`mkdir -m 700 state; cp ${ROOT}/test/fixtures/state-totals-1/state state`);
  const w = await mounted(t, { source: false, args: ['--state', 'state'], before });
  const [stacks, totals] = await w.py(`
    hello, define, bye, debug_link, debug_hello = read('${ROOT}/test/fixtures/attach-1').splitlines(True)
    def next_of(fd):
        return json.loads(next(filter(bytes.strip, iter(lambda: os.pread(fd, 999, 0), b''))))
    def link(line):
        fd = os.open('self/.attach', os.O_RDWR); os.pwrite(fd, line.encode(), 0)
        assert next_of(fd)['type'] == 'welcome'
        return fd
    def stack(fd, folder):
        reader = subprocess.Popen(['cat', folder + '/stack'], stdout=subprocess.PIPE, text=True)
        asked = next_of(fd)
        os.pwrite(fd, json.dumps({'type': 'answer', 'id': asked['id'], 'text': asked['file']}).encode() + b'\\n', 0)
        return reader.communicate()[0]
    main = link(hello); os.pwrite(main, define.encode(), 0)
    stacks = [stack(link(debug_link), 'shop/2'), stack(link(debug_hello), 'py')]
    os.pwrite(main, bye.encode(), 0); until(lambda: not os.path.exists('shop/2/depth'))
    out([stacks, read('series/took_totals')])`);
  t.same(stacks, ['stack', 'stack']);
  t.equal(totals, 'took_totals_sum{app="shop"} 4\ntook_totals_count{app="shop"} 7\n');
});
