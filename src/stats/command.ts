/** Files from the config that show a command's output. */
import { spawn } from 'node:child_process';
import { MAX_GENERATED_SIZE } from './generated-file.js';

const STDERR_KEPT = 300;
/**
 * spawn() holds this thread until its exec is done, which would never be if the program or its
 * folder were on this mount. So a shell takes those two steps. The arguments stay arguments.
 */
const LAUNCH = 'cd -- "$0" && exec "$@"';

export class Commands {
  private readonly running = new Set<() => void>();

  /** The command leads a process group of its own, and the whole group is ended with it. */
  run(argv: readonly string[], cwd: string, timeoutMs: number): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const child = spawn('/bin/sh', ['-c', LAUNCH, cwd, ...argv], {
        detached: true,
        stdio: ['ignore', 'pipe', 'pipe'],
      });
      const output: Buffer[] = [];
      let [size, complaint] = [0, ''];
      const end = () => {
        if (!this.running.delete(end)) return;
        clearTimeout(timer);
        child.stdout.destroy();
        child.stderr.destroy();
        try {
          if (child.pid) process.kill(-child.pid, 'SIGKILL');
        } catch {
          // They have all exited already.
        }
      };
      // The reader is told of the timeout first, by the file itself.
      const timer = setTimeout(() => setTimeout(end), timeoutMs);
      this.running.add(end);
      child.on('error', (error) => {
        reject(error);
        end();
      });
      child.stdout.on('data', (chunk: Buffer) => {
        output.push(chunk);
        if ((size += chunk.length) <= MAX_GENERATED_SIZE) return;
        resolve(Buffer.concat(output));
        end();
      });
      child.stderr
        .setEncoding('utf8')
        .on('data', (text: string) => (complaint = (complaint + text).slice(-STDERR_KEPT)));
      child.on('close', (code, signal) => {
        end();
        if (code === 0) resolve(Buffer.concat(output));
        else
          reject(
            new Error(
              `${argv[0]} ended with ${signal ?? `status ${code}`}${complaint.trim() && `: ${complaint.trim()}`}`,
            ),
          );
      });
    });
  }

  endAll(): void {
    for (const end of this.running) end();
  }
}
