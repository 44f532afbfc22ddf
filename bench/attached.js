// `attached.js MOUNTPOINT INSTANCE`: a worker with one file, and 100 series that all change between scrapes.
import { Gauge, register } from 'prom-client';

const labels = Array.from({ length: 100 }, (_, n) => ({ n: String(n) }));
let scrapes = 0;
new Gauge({
  name: 'm',
  help: 'Made up.',
  labelNames: ['n'],
  collect() {
    scrapes++;
    labels.forEach((each, n) => this.set(each, (n + scrapes) / 7));
  },
});
await register.metrics();

const before = process.memoryUsage.rss();
const { attach } = await import('livefs');
const fs = await attach(process.argv[2], { name: 'shop', instance: process.argv[3], registry: register });
fs.file('now', () => Date.now());
fs.file('added', () => process.memoryUsage.rss() - before);
console.log('ready');
