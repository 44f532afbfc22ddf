/** Watching a serving process from outside. */
import fs from 'node:fs';

function canSignal(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch {
    return false;
  }
}

/** A server in another pid namespace gives a number that means some other process here, or none. */
export function servesFuse(pid: number): boolean {
  if (!canSignal(pid)) return false;
  let hidden = false;
  const leadsToDevice = (fd: string) => {
    try {
      return fs.readlinkSync(`/proc/${pid}/fd/${fd}`).endsWith('/fuse');
    } catch (error) {
      hidden ||= (error as NodeJS.ErrnoException).code !== 'ENOENT';
      return false;
    }
  };
  try {
    return fs.readdirSync(`/proc/${pid}/fd`).some(leadsToDevice) || hidden;
  } catch {
    // Where its descriptors cannot be seen, it is taken at its word.
    return true;
  }
}

/** True once it holds no file any more. Its threads share the files, and the first may be a zombie before the last ends. */
export function hasEnded(pid: number): boolean {
  try {
    const status = fs.readFileSync(`/proc/${pid}/status`, 'utf8');
    return /^State:\s+[ZX]/m.test(status) && /^Threads:\s+[01]$/m.test(status);
  } catch {
    return !canSignal(pid);
  }
}
