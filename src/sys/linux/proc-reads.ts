/**
 * Reads of /proc that take one of a process's own locks, or touch its memory. The process can hold those up for as long
 * as it likes, so they run on the thread pool, and one user's take turns: nobody can fill the pool with them.
 */
import fs from 'node:fs/promises';
import type { Identity } from '../disk.js';

const lastOfUser = new Map<number, Promise<unknown>>();

async function read(path: string, length: number, position: number | null): Promise<string> {
  const file = await fs.open(path);
  try {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, position);
    return buffer.toString('latin1', 0, bytesRead);
  } finally {
    await file.close();
  }
}

/** Gives a byte string, which is empty where the process has gone or may not be looked into. */
export function readOfProcess(
  { uid, pid }: Identity,
  file: string,
  length: number,
  position?: number,
): Promise<string> {
  const start = () => read(`/proc/${pid}/${file}`, length, position ?? null).catch(() => '');
  const text = lastOfUser.get(uid)?.then(start) ?? start();
  lastOfUser.set(uid, text);
  void text.then(() => lastOfUser.get(uid) === text && lastOfUser.delete(uid));
  return text;
}
