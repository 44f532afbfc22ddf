import { spawn, type ChildProcess } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { FromServer, ToServer } from './messages.js';
import { UsageError } from './options.js';

export interface Launched {
  readonly child: ChildProcess;
  readonly metricsUrl?: string;
}

/**
 * Starts a serving process, and waits until its mount answers. It gets a session of its own, so
 * that a signal to the parent's whole group cannot kill it before it has unmounted.
 */
export function launch(start: Extract<ToServer, { type: 'start' }>): Promise<Launched> {
  // The parent's NODE_OPTIONS may load agents and debuggers that have no business in a filesystem.
  const env = { ...process.env, NODE_OPTIONS: undefined };
  const child = spawn(
    process.execPath,
    [fileURLToPath(new URL('../entry.cjs', import.meta.url)), '--serve-for-parent'],
    {
      env,
      cwd: '/',
      detached: true,
      stdio: ['ignore', 'ignore', start.application ? 'inherit' : 'ignore', 'ipc'],
    },
  );
  return new Promise((resolve, reject) => {
    child.on('error', reject);
    child.once('disconnect', () =>
      reject(new Error('the serving process ended before it had mounted; run livefs doctor')),
    );
    child.once('message', (message: FromServer) => {
      if (message.type === 'ready') resolve({ child, metricsUrl: message.metricsUrl });
      else if (message.type === 'failed')
        reject(message.usage ? new UsageError(message.message) : new Error(message.message));
    });
    child.send(start);
  });
}
