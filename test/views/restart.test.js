import t from 'tap';
import { kept } from '../support/restart.js';

t.test('a span, a column, the edit of a cell and the follower of a symlink outlast a crash', async (t) => {
  const w = await kept(t);
  const found = await w.across(`
    now = time.time(); write('log', ''.join('{"time":%f}\\n' % (now + step / 100) for step in range(-3000, 3000)))
    write('t.csv', 'a,b\\n1,2\\n3,4\\n'); write('one', ''); write('two', 'second\\n'); os.symlink('one', 'now')
    span, column, cell = open('log@time/-5s..', 'rb', 0), open('t.csv@row/2..:b', 'rb', 0), open('t.csv@row/2:a', 'wb', 0)
    follower = open('now@follow', 'rb', 0); got = [span.read(7), column.read(2)]; cell.write(b'x,')
    crash()
    text = (got[0] + span.read()).decode(); cell.write(b'y\\n'); cell.close(); os.unlink('now'); os.symlink('two', 'now')
    whole = len(text) == os.fstat(span.fileno()).st_size and read('log').endswith('\\n' + text)
    out([whole, (got[1] + column.read()).decode(), read('t.csv'), follower.read(99).decode()])`);
  t.strictSame(found, [true, '2\n4\n', 'a,b\n"x,y",2\n3,4\n', 'second\n']);
});
