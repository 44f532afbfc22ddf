// What a mount makes of the registries of attached programs.
import t from 'tap';
import { expectSamples, nodeProgram } from '../support/apps.js';
import { mounted } from '../support/mount.js';

const stats = (t, ...args) => mounted(t, { source: false, args: ['--metrics', '0', ...args] });

t.test("a scrape leaves the program's own series as they were", async (t) => {
  const w = await stats(t);
  const app = nodeProgram(w);
  const before = await app.do(`
    registry.setDefaultLabels({ shard: 'none' });
    const g = new prom.Gauge({ name: 'g', help: 'G.', labelNames: ['shard'] });
    g.set({ shard: 0 }, 1); g.set(2);
    await join({ name: 'shop', registry });
    return registry.metrics()`);
  await expectSamples(t, w, /^g/, ['g{app="shop",shard="0"} 1', 'g{app="shop",shard="none"} 2']);
  t.equal(await app.do('return registry.metrics()'), before);

  await app.do(
    `await fs.detach(); globalThis.text = ''; await join({ name: 'own', registry: { metrics: () => text } })`,
  );
  for (const [text, wanted] of [
    ['m{a="} 1"} 1', 'm{a="} 1",app="own"} 1'],
    ['m{a="} 1"} 2e3', 'm{a="} 1",app="own"} 2000'],
    ['m{a="} 2"} 2e3', 'm{a="} 2",app="own"} 2000'],
    ['m 5', 'm{app="own"} 5'],
    ['m +Inf', 'm{app="own"} +Inf'],
    ['m -0.5', 'm{app="own"} -0.5'],
  ]) {
    await app.do(`globalThis.text = ${JSON.stringify(text)}`);
    await expectSamples(t, w, /^m/, [wanted], text);
  }
});
