// A small HTTP service whose live state you can cat.
//
//   node examples/shop.js /tmp/shop
//   curl -X POST 'localhost:8080/orders?client=ada'
//   cat /tmp/shop/queue/depth /tmp/shop/clients/ada
//   echo debug > /tmp/shop/log-level
//   tail -f /tmp/shop/events
//   curl 'localhost:8080/report?seconds=10' & cat /tmp/shop/stack     # a report blocks the event loop
//
// With INSTANCE set, it joins a mount that is already there, and any number of copies can run. With TRAFFIC set, it
// makes up about that many orders a second, and ships them.
//
//   INSTANCE=1 PORT=8081 TRAFFIC=20 node examples/shop.js /run/stats
//   cat /run/stats/shop/1/queue/depth
import http from 'node:http';
import { attach, mount } from 'livefs';
import { Counter, Gauge, Histogram, register as registry } from 'prom-client';

const { INSTANCE, METRICS_PORT = 9464, PORT = 8080, TRAFFIC } = process.env;
const LEVELS = ['debug', 'info', 'warn'];
const queue = [];
const clients = new Map();
let level = 'info';
let lastId = 0;

const orders = new Counter({ name: 'shop_orders_total', help: 'Orders taken.' });
const waits = new Histogram({ name: 'shop_wait_seconds', help: 'Time from an order to its shipping.' });
const depth = new Gauge({ name: 'shop_queue_depth', help: 'Orders to ship.', collect: () => depth.set(queue.length) });

const mountpoint = process.argv[2] ?? '/tmp/shop';
const fs = INSTANCE
  ? await attach(mountpoint, { name: 'shop', instance: INSTANCE, registry, debug: true })
  : await mount(mountpoint, { registry, metrics: METRICS_PORT, debug: true });
const events = fs.stream('events');
fs.file('queue/depth', () => queue.length);
fs.dir('clients', { list: () => clients.keys(), read: (name) => clients.get(name) });
fs.file('log-level', () => `${level}\n`, {
  write(text) {
    if (!LEVELS.includes(text.trim())) throw new Error(`the level is one of ${LEVELS.join(', ')}`);
    level = text.trim();
  },
});

function takeOrder(name) {
  queue.push(waits.startTimer());
  clients.set(name, { orders: (clients.get(name)?.orders ?? 0) + 1 });
  orders.inc();
  events.write(`order ${++lastId} from ${JSON.stringify(name)}\n`);
  if (level === 'debug') events.write(`debug: ${queue.length} in the queue\n`);
  fs.notify('queue/depth');
  return lastId;
}

function buildReport(seconds) {
  let rows = 0;
  for (const end = Date.now() + seconds * 1000; Date.now() < end;) rows++;
  return rows;
}

const server = http.createServer(function route(request, response) {
  const { pathname, searchParams } = new URL(request.url, 'http://localhost');
  console.log(`${new Date().toISOString()} ${request.method} ${pathname}`);
  if (pathname === '/report') response.end(`${buildReport(Math.min(searchParams.get('seconds') ?? 5, 60))} rows\n`);
  else if (request.method !== 'POST' || pathname !== '/orders') response.writeHead(404).end();
  else response.end(`${takeOrder(searchParams.get('client') ?? 'guest')}\n`);
});

server.listen(PORT, '127.0.0.1', () => {
  console.log(
    `orders: http://127.0.0.1:${server.address().port}/orders, state: ${fs.mountpoint}, metrics: ${fs.metricsUrl ?? `${fs.mountpoint}/metrics`}`,
  );
});

if (TRAFFIC) {
  const upTo = (most) => Math.round(Math.random() * most);
  setInterval(() => {
    for (const shipped of queue.splice(0, upTo(TRAFFIC / 4.5))) shipped();
    for (let left = upTo(TRAFFIC / 5); left > 0; left--) takeOrder(['ada', 'bob', 'eve'][upTo(2)]);
  }, 100);
}
