import { spawn } from 'node:child_process';
import { installed } from '../sys/installed.js';
import type { Calls } from './top-reader-main.js';

interface Reply {
  readonly id: number;
  readonly result?: unknown;
  readonly error?: { readonly code?: string; readonly message: string };
}

/** Calls into a mount, made by a child that ends with this process. */
export class TopReader {
  private readonly waiting = new Map<number, (reply: Reply) => void>();
  private lastId = 0;
  private readonly child = spawn(process.execPath, [installed('cli/top-reader-main.js')], {
    // Each file of a blocked program holds a thread until it times out.
    env: { UV_THREADPOOL_SIZE: '64' },
    cwd: '/',
    detached: true,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    serialization: 'advanced',
  }).on('message', (reply: Reply) => this.waiting.get(reply.id)?.(reply));

  call<Name extends keyof Calls>(name: Name, path: string): Promise<Awaited<ReturnType<Calls[Name]>>> {
    const id = ++this.lastId;
    return new Promise((resolve, reject) => {
      this.waiting.set(id, ({ result, error }) => {
        this.waiting.delete(id);
        if (error) reject(Object.assign(new Error(), error));
        else resolve(result as Awaited<ReturnType<Calls[Name]>>);
      });
      this.child.send([id, name, path], (error) => error && reject(error));
    });
  }
}
