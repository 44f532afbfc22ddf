import { bind } from './libc.js';

const clockOf = bind('int clock_getcpuclockid(int, void *)');
const getTime = bind('int clock_gettime(int, void *)');
const result = Buffer.alloc(16);

/** The CPU time of another process, on Linux. Unlike a read of /proc/PID/stat, this takes no lock that it may hold. */
export function cpuSecondsOf(pid: number): number | undefined {
  if (process.platform !== 'linux' || pid === 0) return undefined;
  if (clockOf(pid, result) !== 0 || getTime(result.readInt32LE(0), result) !== 0) return undefined;
  return Number(result.readBigInt64LE(0)) + Number(result.readBigInt64LE(8) / 1000n) / 1e6;
}
