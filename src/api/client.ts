/** The program's end of a link. It makes the link again whenever that ends, until it is closed. */
import type { Writable } from 'node:stream';
import { LineSplitter, PROTOCOL_VERSION, type FromMount, type FromProgram, type Hello } from '../attach/protocol.js';
import { messageOf } from '../vfs/errors.js';
import { connect } from './connect.js';

const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 1000;

export type Asked = Extract<FromMount, { id: number }>;

export interface Failure {
  readonly message: string;
  /** Trying again will not help by itself. */
  readonly permanent: boolean;
}

export interface Program {
  /** A new link has nothing defined. */
  linked(): void;
  /** `reply` goes to the link that asked, and to no later one. */
  asked(question: Asked, reply: (line: string) => void): void;
  warn(problem: string): void;
}

export const encode = (message: FromProgram): string => `${JSON.stringify(message)}\n`;

export class Client {
  /** Why the latest try failed, while there is no link. */
  failure?: Failure;
  private out?: Writable;
  private welcomed = false;
  private closed = false;
  private pause = FIRST_RETRY_MS;
  private timer?: NodeJS.Timeout;
  private tried?: (failure?: Failure) => void;

  constructor(
    private readonly mountpoint: string,
    private readonly hello: Omit<Hello, 'version' | 'ticket'>,
    private readonly program: Program,
  ) {}

  get linked(): boolean {
    return this.welcomed;
  }

  /** How much was sent that the mount has not yet taken. */
  get backlog(): number {
    return this.out?.writableLength ?? 0;
  }

  /** Gives the outcome of the first try. */
  start(): Promise<Failure | undefined> {
    return new Promise((resolve) => {
      this.tried = resolve;
      void this.try();
    });
  }

  /** While there is no link there is nobody to tell, and that must not bring the program down. */
  send(message: FromProgram): void {
    if (this.welcomed && this.out?.writable) this.out.write(encode(message));
  }

  /** Sends a last message, and waits for the mount to end the link. */
  async leave(bye: FromProgram): Promise<void> {
    const { out } = this;
    this.closed = true;
    if (!out || !this.welcomed) return;
    this.send(bye);
    await new Promise((resolve) => out.once('close', resolve));
  }

  close(): void {
    [this.closed, this.welcomed] = [true, false];
    clearTimeout(this.timer);
    this.out?.destroy();
  }

  private async try(): Promise<void> {
    const lines = new LineSplitter();
    let failure: Failure = { message: 'the link has ended', permanent: false };
    let out: Writable | undefined;
    const reply = (line: string) => void (out?.writable && out.write(line));
    const take = (line: string) => {
      const message = (line === '' ? {} : JSON.parse(line)) as FromMount;
      if ('id' in message) this.program.asked(message, reply);
      else if (message.type === 'welcome') this.welcome();
      else if (message.type === 'problem') this.program.warn(message.message);
      else if ('retry' in message) failure = { message: message.message, permanent: !message.retry };
      return true;
    };
    const receive = (chunk: Buffer) => {
      try {
        lines.feed(chunk, take);
      } catch (error) {
        failure = { message: `the mount cannot be understood: ${messageOf(error)}`, permanent: false };
        out?.destroy();
      }
    };
    try {
      const channel = await connect(this.mountpoint, receive);
      this.out = out = channel.out;
      if (this.closed) out.destroy();
      reply(encode({ type: 'hello', version: PROTOCOL_VERSION, ...this.hello, ticket: channel.ticket }));
      await new Promise((resolve) => out?.once('close', resolve));
    } catch (error) {
      failure = { message: messageOf(error), permanent: false };
    }
    this.lost(failure);
  }

  private welcome(): void {
    if (this.closed) return;
    [this.welcomed, this.failure] = [true, undefined];
    // A link that is ended as soon as it is made must not be tried ever faster.
    this.timer = setTimeout(() => (this.pause = FIRST_RETRY_MS), LAST_RETRY_MS).unref();
    this.program.linked();
    this.tried?.();
  }

  private lost(failure: Failure): void {
    [this.out, this.welcomed] = [undefined, false];
    clearTimeout(this.timer);
    this.tried?.(failure);
    if (this.closed) return;
    this.failure = failure;
    this.timer = setTimeout(() => void this.try(), this.pause * (0.5 + Math.random() / 2));
    this.pause = Math.min(this.pause * 2, LAST_RETRY_MS);
  }
}
