/**
 * Links over a Unix socket, which are faster than those through the file, hold no thread of the
 * program's and do not keep the mount busy. Anyone can connect, so a link proves its user with a
 * ticket that the mount gave to that user.
 */
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import fs from 'node:fs';
import net from 'node:net';
import os from 'node:os';
import path from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { attempt } from '../vfs/errors.js';
import { Link, Rejection, type Transport, type Fields, type LinkHandler, type Peer } from './link.js';
import type { Offer } from './protocol.js';

/** Some versions of Node pad an abstract name to the full length, and others do not. This one fills it. */
const ABSTRACT_LENGTH = 107;
const MOST_UNAUTHENTICATED = 512;
/** After a piece this large there is probably more, and others get a turn first. */
const LARGE_PIECE = 16 << 10;
const MOST_TURNS = 100;
const LINGER_MS = 1000;

export type HelloHandler = (hello: Fields, link: Link, peer: Peer) => LinkHandler;

export class LinkSocket {
  private readonly secret = randomBytes(32);
  private readonly server = net.createServer((socket) => this.accept(socket));
  private readonly address: string;
  private readonly network = attempt(() => fs.readlinkSync('/proc/self/ns/net'));
  /** Those that have not yet shown a ticket, oldest first. */
  private readonly unauthenticated = new Set<net.Socket>();
  private pauses = 0;

  constructor(
    private readonly greet: HelloHandler,
    onError: (error: Error) => void,
  ) {
    const name = `livefs-${randomBytes(12).toString('hex')}`;
    this.address =
      process.platform === 'linux' ? `@${name.padEnd(ABSTRACT_LENGTH, '-')}` : path.join(os.tmpdir(), name);
    this.server.on('error', onError).listen({ path: this.address.replace(/^@/, '\0'), exclusive: true });
  }

  offerTo({ uid, gid, pid }: Peer): Omit<Offer, 'version'> {
    if (!this.server.listening) return {};
    const who = `${uid}.${gid}.${pid}`;
    return { socket: this.address, network: this.network, ticket: `${who}.${this.sign(who)}` };
  }

  /** Waits for what programs have already sent. Two turns of the loop have one whole look at the sockets between them. */
  async catchUp(): Promise<void> {
    for (let turns = 0, quiet = 0; turns < MOST_TURNS && quiet < 2; turns++) {
      const { pauses } = this;
      await nextTurn();
      quiet = pauses === this.pauses ? quiet + 1 : 0;
    }
  }

  close(): void {
    this.server.close();
    for (const socket of this.unauthenticated) socket.destroy();
  }

  private sign(text: string): string {
    return createHmac('sha256', this.secret).update(text).digest('hex');
  }

  private holderOf(ticket: unknown): Peer {
    const [, who = '', signature] =
      /^(\d+\.\d+\.\d+)\.([0-9a-f]{64})$/.exec(typeof ticket === 'string' ? ticket : '') ?? [];
    if (!signature || !timingSafeEqual(Buffer.from(signature), Buffer.from(this.sign(who))))
      throw new Rejection('the hello needs the ticket from self/.attach', true);
    const [uid, gid, pid] = who.split('.').map(Number) as [number, number, number];
    return { uid, gid, pid };
  }

  private accept(socket: net.Socket): void {
    for (const oldest of this.unauthenticated) {
      if (this.unauthenticated.size < MOST_UNAUTHENTICATED) break;
      this.unauthenticated.delete(oldest.destroy());
    }
    this.unauthenticated.add(socket);
    const transport: Transport = {
      kind: 'socket',
      get unread() {
        return socket.writableLength;
      },
      send: (text) => void (socket.writable && socket.write(text)),
      end: () => void (socket.end(), setTimeout(() => socket.destroy(), LINGER_MS).unref()),
    };
    const link = new Link(transport, (hello) => {
      const handler = this.greet(hello, link, this.holderOf(hello.ticket));
      this.unauthenticated.delete(socket);
      return handler;
    });
    socket.on('data', (chunk: Buffer) => {
      link.feed(chunk);
      if (chunk.length < LARGE_PIECE || link.handler?.trusted) return;
      this.pauses++;
      socket.pause();
      setImmediate(() => socket.resume());
    });
    socket.on('error', () => undefined);
    socket.on('close', () => {
      this.unauthenticated.delete(socket);
      link.close();
    });
  }
}
