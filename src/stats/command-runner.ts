/**
 * Starting a program closes copies of the server's descriptors, and a frozen filesystem that handles `close` would hold
 * the serving thread there. So where the source can hang, commands are started by a process that has none of them.
 */
import { spawn, type ChildProcess } from 'node:child_process';
import { onceGuarding } from '../sys/guard/section.js';
import { installed } from '../sys/installed.js';
import { Commands } from './command.js';

export type Order = readonly [id: number, ...Parameters<Commands['run']>];
export type Result = readonly [id: number, outputOrFailure: Buffer | string];

export class CommandRunner extends Commands {
  private child?: ChildProcess;
  private lastId = 0;
  private readonly waiting = new Map<number, (result: Result[1]) => void>();

  constructor() {
    super();
    onceGuarding(() => this.start());
  }

  override run(...command: Parameters<Commands['run']>): Promise<Buffer> {
    const { child } = this;
    if (!child?.connected) return super.run(...command);
    return new Promise((resolve, reject) => {
      this.waiting.set(++this.lastId, (result) =>
        typeof result === 'string' ? reject(new Error(result)) : resolve(result),
      );
      child.send([this.lastId, ...command] satisfies Order, () => undefined);
    });
  }

  override endAll(): void {
    super.endAll();
    if (this.child?.connected) this.child.disconnect();
  }

  private start(): void {
    const settle = ([id, result]: Result) => (this.waiting.get(id)?.(result), this.waiting.delete(id));
    // Node's own path may lead into the mount.
    this.child = spawn('/proc/self/exe', [installed('stats/command-main.js')], {
      cwd: '/',
      detached: true,
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
      serialization: 'advanced',
    })
      .on('error', () => undefined)
      .on('message', settle)
      .on('disconnect', () =>
        [...this.waiting.keys()].forEach((id) => settle([id, 'the process that ran it has ended'])),
      );
  }
}
