import { spawn, type SpawnOptions } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { attempt } from './errors.js';
import { beneath } from './covered.js';

const USUAL_FOLDERS = ['/usr/bin', '/bin', '/usr/sbin', '/sbin'];

/** fstab and cron run with a bare PATH, so the usual folders are searched too. Those in our own mount are not. */
const searchPath = () =>
  [...(process.env.PATH ?? '').split(path.delimiter), ...USUAL_FOLDERS].filter(
    (folder) => attempt(() => beneath(folder)) === folder,
  );

export function findProgram(name: string): string | undefined {
  if (path.isAbsolute(name)) return name;
  return searchPath()
    .filter((folder) => path.isAbsolute(folder))
    .map((folder) => beneath(path.join(folder, name)))
    .find((file) => fs.existsSync(file));
}

export interface User {
  readonly uid: number;
  readonly gid: number;
}

function spawnTool(name: string, args: string[], as?: User) {
  const start = (options: SpawnOptions) =>
    spawn(findProgram(name) ?? name, args, { ...options, stdio: ['ignore', 'pipe', 'pipe'] });
  if (as && process.geteuid?.() === 0) {
    try {
      // That user can read the child's environment, so it gets none of root's.
      return start({ ...as, cwd: '/', env: { PATH: USUAL_FOLDERS.join(path.delimiter), LC_ALL: 'C' } });
    } catch {
      // Root in a container may be unable to become anyone else.
    }
  }
  return start({ env: { ...process.env, PATH: searchPath().filter(Boolean).join(path.delimiter), LC_ALL: 'C' } });
}

export interface Outcome {
  readonly ok: boolean;
  readonly timedOut: boolean;
  readonly stdout: string;
  readonly stderr: string;
}

export type Runner = (name: string, args: string[]) => Promise<Pick<Outcome, 'ok' | 'stderr'>>;

export const TOOL_MS = 5000;

/**
 * Runs a system tool, with no shell, and gives up on it after `timeoutMs`. A call into a mount
 * that does not answer can hold a thread for good, so such calls are left to a child like this.
 * Root runs it as the user `as`.
 */
export function runTool(name: string, args: string[], timeoutMs = TOOL_MS, as?: User): Promise<Outcome> {
  return new Promise((resolve) => {
    const child = spawnTool(name, args, as);
    const output = { stdout: '', stderr: '' };
    child.stdout.setEncoding('utf8').on('data', (text: string) => (output.stdout += text));
    child.stderr.setEncoding('utf8').on('data', (text: string) => (output.stderr += text));
    const finish = (ok: boolean, timedOut = false) => {
      clearTimeout(timer);
      resolve({ ok, timedOut, ...output });
    };
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      child.unref();
      child.stdout.destroy();
      child.stderr.destroy();
      finish(false, true);
    }, timeoutMs);
    child.on('error', (error) => {
      output.stderr = error.message;
      finish(false);
    });
    child.on('close', (code) => finish(code === 0));
  });
}
