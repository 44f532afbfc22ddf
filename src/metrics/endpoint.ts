import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import { promisify } from 'node:util';
import zlib from 'node:zlib';
import type { Logger } from 'pino';
import { messageOf } from '../vfs/errors.js';
import { Credentials, type CredentialFiles } from './credentials.js';
import { negotiate } from './negotiation.js';
import type { Dialect } from './text-writer.js';

const gzip = promisify(zlib.gzip);
const FASTEST = { level: zlib.constants.Z_BEST_SPEED, chunkSize: 256 << 10 };
const MAX_CONNECTIONS = 256;
const PATIENCE_MS = 10_000;

export interface EndpointParts {
  readonly scrape: (dialect: Dialect) => Promise<Buffer>;
  readonly healthy: () => boolean;
  /** Why a mount that is there cannot serve all its files. */
  readonly trouble?: () => string | undefined;
  readonly log: Logger;
}

export interface Endpoint {
  readonly url: string;
  /** The listening socket. */
  readonly fd: number;
  /** Takes no more connections, and resolves when those that are busy have had their answers. */
  finish(): Promise<void>;
  close(): void;
}

async function answer(
  request: http.IncomingMessage,
  response: http.ServerResponse,
  credentials: Credentials,
  parts: EndpointParts,
): Promise<void> {
  const send = (status: number, body: string | Buffer, headers: http.OutgoingHttpHeaders = {}) => {
    const length = Buffer.byteLength(body);
    response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8', 'content-length': length, ...headers });
    response.end(body);
  };
  const [route] = (request.url ?? '').split('?');
  if (route !== '/metrics' && route !== '/healthz') return send(404, 'not found: try /metrics or /healthz\n');
  if (request.method !== 'GET' && request.method !== 'HEAD')
    return send(405, 'only GET and HEAD are served\n', { allow: 'GET, HEAD' });
  if (!parts.healthy()) return send(503, 'not mounted\n');
  if (route === '/healthz') {
    const trouble = parts.trouble?.();
    return send(trouble ? 503 : 200, `${trouble ?? 'ok'}\n`);
  }
  if (!credentials.admits(request.headers.authorization))
    return send(401, 'send the token, as Authorization: Bearer TOKEN\n', { 'www-authenticate': 'Bearer' });

  const { dialect, contentType, compressed } = negotiate(request.headers);
  const text = await parts.scrape(dialect);
  const headers = { 'content-type': contentType, vary: 'Accept, Accept-Encoding' };
  if (compressed) send(200, await gzip(text, FASTEST), { ...headers, 'content-encoding': 'gzip' });
  else send(200, text, headers);
}

/** With `fd`, that socket is listening on the address already. */
export async function startEndpoint(
  { host, port, fd }: { host: string; port: number; fd?: number },
  files: CredentialFiles,
  parts: EndpointParts,
): Promise<Endpoint> {
  const credentials = await Credentials.load(files);
  const listener: http.RequestListener = (request, response) => {
    answer(request, response, credentials, parts).catch((error: unknown) => {
      parts.log.error({ err: error }, 'a scrape failed');
      response.writeHead(500).end();
    });
  };
  const patience = { headersTimeout: PATIENCE_MS, requestTimeout: PATIENCE_MS };
  const secure =
    credentials.tls && https.createServer({ ...patience, ...credentials.tls, handshakeTimeout: PATIENCE_MS }, listener);
  const server = secure ?? http.createServer(patience, listener);
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(fd === undefined ? { port, host } : { fd }), 'listening').catch((error: unknown) => {
    throw new Error(`cannot serve metrics: ${messageOf(error)}; choose another address, or port 0 for any free one`);
  });
  server.on('error', (error) => parts.log.error({ err: error }, 'the metrics endpoint failed to accept a connection'));
  const unwatch = credentials.watch((tls) => secure?.setSecureContext(tls), parts.log);
  const authority = `${host.includes(':') ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`;
  return {
    url: `${secure ? 'https' : 'http'}://${authority}/metrics`,
    fd: (server as unknown as { _handle: { fd: number } })._handle.fd,
    finish: () => new Promise((resolve) => server.close(() => resolve())),
    close() {
      unwatch();
      server.close();
      server.closeAllConnections();
    },
  };
}
