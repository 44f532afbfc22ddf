// A plain folder is the oracle: each job must print and leave the same in a protected one.
import { once } from 'node:events';
import http from 'node:http';
import t from 'tap';
import { JOBS, PRELUDE, SURVEY } from '../support/everyday.js';
import { KERNEL_MODES, mounted, workspace } from '../support/mount.js';

const BODY = Buffer.from('0123456789'.repeat(5000));

const web = http.createServer(({ url, headers }, response) => {
  if (url === '/stalls') return response.write(BODY.subarray(0, 1000));
  const [, from = 0, to = BODY.length - 1] = /(\d+)-(\d+)?/.exec(headers.range ?? '') ?? [];
  response.writeHead(headers.range ? 206 : 200, { 'content-range': `bytes ${from}-${to}/${BODY.length}` });
  response.end(BODY.subarray(Number(from), Number(to) + 1));
});
await once(web.listen(0, '127.0.0.1').unref(), 'listening');

const plain = workspace(t);
plain.cwd = plain.src;
const folders = [];
for (const driver of KERNEL_MODES) folders.push([driver, await mounted(t, { protect: true, driver })]);

for (const [index, [name, script]] of Object.entries(JOBS).entries()) {
  t.test(name, async (t) => {
    const runIn = async (w) => {
      const env = { WEB: `http://127.0.0.1:${web.address().port}`, SPARE: w.dir, HOME: w.dir, no_proxy: '*' };
      const { status, stdout } = await w.try(`mkdir ${index}; cd ${index}; ${PRELUDE}${script}\n${SURVEY}`, { env });
      return { status, lines: stdout.split('\n') };
    };
    const [expected, ...results] = await Promise.all([plain, ...folders.map(([, w]) => w)].map(runIn));
    t.equal(expected.status, 0, 'it works in a plain folder', { lines: expected.lines });
    folders.forEach(([driver], at) => t.strictSame(results[at], expected, driver));
  });
}
