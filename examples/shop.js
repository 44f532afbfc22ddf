// A small HTTP service whose live state you can cat.
//
//   node examples/shop.js /tmp/shop
//   curl -X POST 'localhost:8080/orders?client=ada'
//   cat /tmp/shop/queue/depth /tmp/shop/clients/ada
//   echo debug > /tmp/shop/log-level
//   tail -f /tmp/shop/events
//
// With INSTANCE set, it joins a mount that is already there, and any number of copies can run:
//
//   INSTANCE=1 PORT=8081 node examples/shop.js /run/stats
//   cat /run/stats/shop/1/queue/depth
import http from 'node:http';
import { attach, mount } from 'livefs';
import { Counter, Registry } from 'prom-client';

const LEVELS = ['debug', 'info', 'warn'];
const queue = [];
const clients = new Map();
let level = 'info';

const registry = new Registry();
const orders = new Counter({ name: 'shop_orders_total', help: 'Orders taken.', registers: [registry] });

const mountpoint = process.argv[2] ?? '/tmp/shop';
const fs = process.env.INSTANCE
  ? await attach(mountpoint, { name: 'shop', instance: process.env.INSTANCE, registry })
  : await mount(mountpoint, { registry, metrics: process.env.METRICS_PORT ?? 9464 });
const events = fs.stream('events');
fs.file('queue/depth', () => queue.length);
fs.dir('clients', { list: () => clients.keys(), read: (name) => clients.get(name) });
fs.file('log-level', () => `${level}\n`, {
  write(text) {
    if (!LEVELS.includes(text.trim())) throw new Error(`the level is one of ${LEVELS.join(', ')}`);
    level = text.trim();
  },
});

const server = http.createServer((request, response) => {
  const url = new URL(request.url, 'http://localhost');
  if (request.method !== 'POST' || url.pathname !== '/orders') return response.writeHead(404).end();
  const name = url.searchParams.get('client') ?? 'guest';
  const id = queue.push(name);
  clients.set(name, { orders: (clients.get(name)?.orders ?? 0) + 1 });
  orders.inc();
  events.write(`order ${id} from ${JSON.stringify(name)}\n`);
  fs.notify('queue/depth');
  response.end(`${id}\n`);
});

server.listen(process.env.PORT ?? 8080, '127.0.0.1', () => {
  console.log(
    `orders: http://127.0.0.1:${server.address().port}/orders, state: ${fs.mountpoint}, metrics: ${fs.metricsUrl ?? `${fs.mountpoint}/metrics`}`,
  );
});
