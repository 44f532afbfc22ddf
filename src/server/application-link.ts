/** The serving process's end of the link to the program that mounted through the library. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { ApplicationStream } from '../stats/application-stream.js';
import { DynamicFolder } from '../stats/dynamic-folder.js';
import { GeneratedFile } from '../stats/generated-file.js';
import type { MemoryNode } from '../stats/folder.js';
import { DEFAULT_TIMEOUT_MS } from '../stats/paths.js';
import type { StatsTree } from '../stats/tree.js';
import { splitPath, toName, toText } from '../vfs/names.js';
import {
  fromPayload,
  type Answer,
  type Definition,
  type FromServer,
  type Payload,
  type Question,
  type ToServer,
} from './messages.js';

/** A program that has this many questions unanswered is not reading them, and is asked no more. */
const MOST_UNANSWERED = 10_000;

export class ApplicationLink {
  readonly metrics?: () => Promise<string>;
  private readonly unanswered = new Map<number, (answer: Answer, error?: string) => void>();
  private lastId = 0;

  constructor(
    private readonly send: (message: FromServer) => void,
    hasRegistry: boolean,
    private readonly streamSize: number,
  ) {
    if (hasRegistry) this.metrics = () => this.ask({ ask: 'metrics' }, DEFAULT_TIMEOUT_MS) as Promise<string>;
  }

  /** Two turns of the loop have one whole look at the pipe between them. */
  catchUp = async (): Promise<void> => {
    await nextTurn();
    await nextTurn();
  };

  receive(message: ToServer, stats: StatsTree): void {
    if (message.type === 'answer') {
      this.unanswered.get(message.id)?.(message.answer, message.error);
      this.unanswered.delete(message.id);
    }
    if (!('path' in message)) return;
    const path = toName(message.path);
    const node = stats.get(path);
    if (message.type === 'define') stats.put(path, this.nodeFor(message.path, stats.shown(path), message.definition));
    else if (message.type === 'remove') stats.remove(path);
    else if (message.type === 'append' && node instanceof ApplicationStream) node.append(fromPayload(message.data));
    else if (node instanceof GeneratedFile || node instanceof DynamicFolder) node.notify();
    else {
      const [folder, name] = splitPath(path);
      const parent = stats.get(folder);
      if (parent instanceof DynamicFolder) parent.notify(name);
    }
  }

  private nodeFor(path: string, shown: string, definition: Definition): MemoryNode {
    if (definition.kind === 'stream') return new ApplicationStream(shown, definition.size ?? this.streamSize);
    const { cacheMs, timeoutMs } = definition;
    const read = async (name?: string) => {
      const payload = (await this.ask({ ask: 'read', path, name }, timeoutMs)) as Payload | undefined;
      return payload === undefined ? undefined : fromPayload(payload);
    };
    if (definition.kind === 'dir') {
      const list = async () => ((await this.ask({ ask: 'list', path }, timeoutMs)) as string[]).map(toName);
      return new DynamicFolder(shown, { cacheMs, timeoutMs, list, read: (name) => read(toText(name)) });
    }
    const write = async (text: string) => void (await this.ask({ ask: 'write', path, text }, timeoutMs));
    return new GeneratedFile(shown, {
      ...definition,
      generate: () => read(),
      write: definition.writable ? write : undefined,
    });
  }

  /** The program passes over a question whose deadline has gone: its asker was told that it failed. */
  private ask(question: Question, timeoutMs: number): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (this.unanswered.size >= MOST_UNANSWERED) throw new Error('the application has stopped answering');
      this.unanswered.set(++this.lastId, (answer, error) =>
        error === undefined ? resolve(answer) : reject(new Error(error)),
      );
      this.send({ type: 'question', id: this.lastId, question, deadline: Date.now() + timeoutMs });
    });
  }
}
