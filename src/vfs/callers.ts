import type { Identity } from '../sys/disk.js';
import type { Caller } from './types.js';

/** A plain copy, which a record can hold and which keeps no request alive. */
export const identityOf = ({ uid, gid, pid }: Identity): Identity => ({ uid, gid, pid });

/** Someone who is not making a call now, and whose rights serve for work on their behalf. */
export const callerFor = ({ uid, gid, pid }: Identity): Caller => ({
  uid,
  gid,
  pid,
  retry: false,
  onInterrupt: () => undefined,
});
