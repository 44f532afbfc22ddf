/** The mount's end of one link, whatever carries it: messages in, questions out. */
import { messageOf } from '../vfs/errors.js';
import { LineSplitter, LIMITS, PROTOCOL_VERSION } from './protocol.js';
import type { Answer, FromMount, Question } from './protocol.js';

const HELLO_BYTES = 4096;
const HELLO_WAIT_MS = 5000;
/** A program that is this far behind is not reading its questions, and is asked no more. */
const MOST_UNANSWERED = 10_000;
const MOST_UNREAD = 8 << 20;

/** A message as it came. Nothing in it can be trusted to have its type. */
export type Fields = Readonly<Record<string, unknown>>;

export interface Peer {
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
}

export interface Transport {
  readonly kind: 'socket' | 'file';
  /** How much was sent and not yet taken. */
  readonly unread: number;
  send(text: string): void;
  end(): void;
}

/** Whoever has welcomed a link. */
export interface LinkHandler {
  /** True for the program that mounted, which no limit binds. */
  readonly trusted: boolean;
  receive(message: Fields): void;
  /** The link holds this much more, or less, of a message that is not yet whole. Throws to refuse. */
  hold(bytes: number): void;
  report(problem: string): void;
  /** The transport stays open until the result settles, so that a program which said bye knows that its counts are in. */
  ended(bye?: Fields): Promise<void>;
}

/** Ends a link. `retry` tells the program that the cause may pass. */
export class Rejection extends Error {
  constructor(
    message: string,
    readonly retry = false,
  ) {
    super(message);
  }
}

export function textField(message: Fields, name: string): string | undefined {
  const value = message[name] ?? undefined;
  if (value !== undefined && typeof value !== 'string') throw new Error(`${name} must be a string`);
  return value;
}

export function bytesOf(message: Fields): Buffer | undefined {
  const [text, base64] = [textField(message, 'text'), textField(message, 'base64')];
  return text === undefined ? (base64 === undefined ? undefined : Buffer.from(base64, 'base64')) : Buffer.from(text);
}

function parse(line: string): Fields {
  let message: unknown;
  try {
    message = JSON.parse(line);
  } catch {
    // It is refused below.
  }
  if (typeof (message as Fields | null | undefined)?.type === 'string') return message as Fields;
  throw new Rejection('each line must be a JSON object with a type');
}

export class Link {
  handler?: LinkHandler;
  private readonly lines = new LineSplitter();
  private counted = 0;
  private readonly unanswered = new Map<number, { deadline: number; settle: (answer: Fields & Answer) => void }>();
  private lastId = 0;
  private closed = false;
  private readonly helloTimer = setTimeout(
    () => this.refuse(new Rejection('no hello came', true)),
    HELLO_WAIT_MS,
  ).unref();

  constructor(
    readonly transport: Transport,
    /** Throws a Rejection to refuse. */
    private readonly greet: (hello: Fields, link: Link) => LinkHandler,
  ) {}

  feed(chunk: Buffer): void {
    if (this.closed) return;
    try {
      this.lines.feed(chunk, (line, size) => {
        this.checkSize(size);
        if (line.trim() !== '') this.receive(parse(line));
        return !this.closed;
      });
      this.checkSize(this.lines.held);
      this.count(this.lines.held);
    } catch (error) {
      this.refuse(error);
    }
  }

  /** The program passes over a question whose deadline has gone: its asker was told that it failed. */
  ask(question: Question, timeoutMs: number): Promise<Fields> {
    return new Promise((resolve, reject) => {
      if (this.closed) throw new Error('the application has gone');
      if (this.unanswered.size >= MOST_UNANSWERED) this.forgetOverdue();
      if (this.unanswered.size >= MOST_UNANSWERED || this.transport.unread > MOST_UNREAD)
        throw new Error('the application has stopped answering');
      const deadline = Date.now() + timeoutMs;
      const settle = (answer: Fields) =>
        typeof answer.error === 'string' ? reject(new Error(answer.error.slice(0, 1000))) : resolve(answer);
      this.unanswered.set(++this.lastId, { deadline, settle });
      this.send(Object.assign({}, question, { id: this.lastId, deadline }));
    });
  }

  refuse(error: unknown): void {
    if (this.closed) return;
    const message = messageOf(error);
    this.handler?.report(`its link was ended: ${message}`);
    this.send({ type: 'refused', message, retry: error instanceof Rejection ? error.retry : true });
    this.close();
  }

  close(bye?: Fields): void {
    if (this.closed) return;
    this.count(0);
    this.closed = true;
    clearTimeout(this.helloTimer);
    for (const { settle } of this.unanswered.values()) settle({ error: 'the application has gone' });
    this.unanswered.clear();
    if (this.handler) void this.handler.ended(bye).finally(() => this.transport.end());
    else this.transport.end();
  }

  private send(message: FromMount): void {
    this.transport.send(`${JSON.stringify(message)}\n`);
  }

  private checkSize(size: number): void {
    const most = !this.handler ? HELLO_BYTES : this.handler.trusted ? Infinity : LIMITS.messageBytes;
    if (size > most) throw new Rejection(`${this.handler ? 'a message' : 'a hello'} can have ${most} bytes`);
  }

  private count(held: number): void {
    if (!this.handler || this.closed || held === this.counted) return;
    this.handler.hold(held - this.counted);
    this.counted = held;
  }

  private receive(message: Fields): void {
    const { handler } = this;
    if (!handler) return this.hello(message);
    if (message.type === 'bye') return this.close(message);
    if (message.type === 'answer') {
      this.unanswered.get(message.id as number)?.settle(message);
      return void this.unanswered.delete(message.id as number);
    }
    try {
      handler.receive(message);
    } catch (error) {
      handler.report(messageOf(error));
      if (this.transport.unread < MOST_UNREAD) this.send({ type: 'problem', message: messageOf(error) });
    }
  }

  private hello(message: Fields): void {
    if (message.type !== 'hello') throw new Rejection('the first message must be a hello');
    if (message.version !== PROTOCOL_VERSION)
      throw new Rejection(
        `this mount speaks version ${PROTOCOL_VERSION} of the protocol; say so in the hello, or upgrade livefs`,
      );
    this.handler = this.greet(message, this);
    clearTimeout(this.helloTimer);
    this.send({ type: 'welcome', version: PROTOCOL_VERSION });
  }

  private forgetOverdue(): void {
    for (const [id, { deadline, settle }] of this.unanswered) {
      if (deadline > Date.now()) continue;
      settle({ error: 'the application did not answer' });
      this.unanswered.delete(id);
    }
  }
}
