// What outlasts an upgrade, as samples: a keeper's messages, and the copy of the past that it holds.
import fs from 'node:fs';
import t from 'tap';
import { ServerProcess } from '../../dist/keeper/server-process.js';
import { ROOT, workspace } from '../support/mount.js';

const sample = (name) => fs.readFileSync(`${ROOT}/test/fixtures/${name}`, 'utf8');

/** Plays a keeper's part until the server is ready, and gives what that has left with it. */
async function serving(w, start, fds = [], left = undefined) {
  const server = new ServerProcess();
  w.beforeRemoval.push(() => server.dispose());
  const [holding, ready] = [server.next('holding'), server.next('ready')];
  await Promise.all([left && server.next('prepared'), server.sendWith(start, fds)]);
  if (left) await server.sendWith({ type: 'take over', numbers: [...left.keys()] }, [...left.values()]);
  const { memo, names } = await holding;
  const held = server.receive();
  w.beforeRemoval.push(() => held.forEach((fd) => fs.closeSync(fd)));
  left?.forEach((fd) => fs.closeSync(fd));
  server.send({ type: 'go on' });
  await ready;
  return { server, memo, device: held[names.indexOf('device')] };
}

t.test('a keeper of protocol 1 starts a server, and hands a past of format 1 to the next', async (t) => {
  const w = workspace(t);
  fs.mkdirSync(w.mnt);
  const [start, again] = sample('keeper-1').replace('/run/stats', w.mnt).trim().split('\n').map(JSON.parse);
  const { server, memo, device } = await serving(w, { ...start, logLevel: 'warn' });
  w.beforeRemoval.push(() => fs.rmSync(memo.privateState, { recursive: true, force: true }));
  server.send({ type: 'ping' });
  await server.next('pong');
  t.ok(server.answersPings);
  server.kill();
  await server.ended;
  const left = server.takeDescriptors();
  await server.endHolder();

  // Samples are kept for minutes, so their times are moved to a minute ago.
  const shift = Date.now() - 60_000 - Number(/"at":(\d+)/.exec(sample('past-1'))[1]);
  const recent = sample('past-1').replace(/(?<="(?:at|until)":)\d+/g, (time) => Number(time) + shift);
  fs.writeFileSync(`${w.dir}/past`, recent);
  const past = fs.openSync(`${w.dir}/past`);
  await serving(w, { ...again, settings: start.settings, memo, logLevel: 'warn' }, [device, past], left);
  fs.closeSync(past);
  t.equal(
    await w.sh(`cd mnt/series; cat {depth,wait,secret}@past/5m | cut -d' ' -f2- | grep -v 'le="[^+]'`),
    `depth{queue="mail"} 3\ndepth{queue="mail"} +Inf
wait_bucket{le="+Inf"} 0\nwait_sum 0\nwait_count 0\nwait_bucket{le="+Inf"} 1\nwait_sum 0.2\nwait_count 1\nsecret 1\n`,
  );
});
