/** The thread behind `limited-threads.ts`. */
import fs from 'node:fs';
import { parentPort } from 'node:worker_threads';
import type { Identity } from '../disk.js';
import { codeOfErrno, SystemError, type ErrorCode } from '../errno.js';
import { bind, check } from '../libc.js';
import { withinLimitsOf } from './identity.js';

export type Job = { readonly who: Identity; readonly fd: number; readonly offset: number } & (
  { readonly data: Uint8Array } | { readonly mode: number; readonly length: number }
);

const fallocate = bind('int fallocate(int, int, int64_t, int64_t)');

function perform(job: Job): number | ErrorCode {
  try {
    return withinLimitsOf(job.who, () =>
      'data' in job
        ? fs.writeSync(job.fd, job.data, 0, job.data.length, job.offset)
        : check(fallocate(job.fd, job.mode, job.offset, job.length)),
    );
  } catch (error) {
    return error instanceof SystemError ? error.code : codeOfErrno(-((error as NodeJS.ErrnoException).errno ?? 0));
  }
}

parentPort?.on('message', (job: Job) => parentPort?.postMessage(perform(job)));
