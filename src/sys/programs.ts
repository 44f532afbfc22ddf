import { spawn } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';

/** fstab and cron run with a bare PATH, so the usual folders are searched too. */
export function findProgram(name: string): string | undefined {
  if (path.isAbsolute(name)) return name;
  const folders = [...(process.env.PATH ?? '').split(path.delimiter), '/usr/bin', '/bin', '/usr/sbin', '/sbin'];
  return folders
    .filter((folder) => path.isAbsolute(folder))
    .map((folder) => path.join(folder, name))
    .find((file) => fs.existsSync(file));
}

export interface Outcome {
  readonly ok: boolean;
  readonly timedOut: boolean;
  readonly stdout: string;
  readonly stderr: string;
}

/**
 * Runs a system tool, with no shell, and gives up on it after `timeoutMs`. A call into a mount
 * that does not answer can hold a thread for good, so such calls are left to a child like this.
 */
export function runTool(name: string, args: string[], timeoutMs = 5000): Promise<Outcome> {
  return new Promise((resolve) => {
    const child = spawn(findProgram(name) ?? name, args, {
      stdio: ['ignore', 'pipe', 'pipe'],
      env: { ...process.env, LC_ALL: 'C' },
    });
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
