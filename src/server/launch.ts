import { spawn, type ChildProcess } from 'node:child_process';
import { installed, SERVER_FLAGS } from '../sys/installed.js';
import type { FromServer, ToServer } from './messages.js';
import { UsageError } from './options.js';

export interface Launched {
  readonly child: ChildProcess;
  readonly metricsUrl?: string;
  readonly warnings: string[];
}

let spare: { readonly child: ChildProcess; readonly keeps: boolean } | undefined;

/** It gets a session of its own, so that a signal to the parent's whole group cannot kill it before it has unmounted. */
function spawnServer(keeps: boolean, stderr: 'inherit' | 'ignore', detached = true): ChildProcess {
  return spawn(
    process.execPath,
    [...SERVER_FLAGS, installed('entry.cjs'), keeps ? '--keep-for-parent' : '--serve-for-parent'],
    {
      // The parent's NODE_OPTIONS may load agents and debuggers that have no business in a filesystem.
      env: { ...process.env, NODE_OPTIONS: undefined },
      cwd: '/',
      detached,
      stdio: ['ignore', 'ignore', stderr, 'ipc'],
    },
  );
}

/** Lets the server or keeper for `--daemon` load while the command does. Unless it is launched, it ends with this process. */
export function spawnAhead(keeps: boolean): void {
  spare = { child: spawnServer(keeps, 'ignore').on('error', () => undefined), keeps };
}

/** Starts a serving process, and waits until its mount answers. */
export function launch(start: Extract<ToServer, { type: 'start' }>): Promise<Launched> {
  const keeps = start.settings.restart === true;
  const ahead = spare?.child.connected && spare.keeps === keeps && !start.automount ? spare.child : undefined;
  const child = ahead ?? spawnServer(keeps, start.application ? 'inherit' : 'ignore', !start.automount);
  spare = undefined;
  return new Promise((resolve, reject) => {
    child.on('error', reject);
    child.once('disconnect', () =>
      reject(new Error('the serving process ended before it had mounted; run livefs doctor')),
    );
    child.once('message', (message: FromServer) => {
      if (message.type === 'ready') resolve({ child, metricsUrl: message.metricsUrl, warnings: message.warnings });
      else reject(message.usage ? new UsageError(message.message) : new Error(message.message));
    });
    child.send(start);
  });
}
