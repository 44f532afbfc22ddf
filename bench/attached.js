// `attached.js MOUNTPOINT INSTANCE`: a worker with one file, and 100 series of which one changes at each scrape.
import { Gauge, register } from 'prom-client';

const gauge = new Gauge({ name: 'm', help: 'Made up.', labelNames: ['n'], collect: () => gauge.inc({ n: '0' }) });
for (let n = 0; n < 100; n++) gauge.set({ n: String(n) }, n / 7);
await register.metrics();

const before = process.memoryUsage.rss();
const { attach } = await import('livefs');
const fs = await attach(process.argv[2], { name: 'shop', instance: process.argv[3], registry: register });
fs.file('now', () => Date.now());
fs.file('added', () => process.memoryUsage.rss() - before);
console.log('ready');
