/**
 * Under `--allow-other` the kernel refuses a writer by the modes alone, and never sends the open. All that livefs sees is
 * a lookup or a question for attributes, so it looks at the call that the asker is in.
 */
import { constants } from 'node:fs';
import { currentCall } from '../sys/linux/current-call.js';
import { Refusal } from '../vfs/errors.js';
import { isFolder, writes } from '../vfs/flags.js';
import { after, within } from '../vfs/later.js';
import { permits } from '../vfs/permissions.js';
import type { Attr, Caller, Later } from '../vfs/types.js';
import type { PublicationStore } from './store.js';

const { O_CREAT, O_EXCL, W_OK } = constants;
const PATIENCE_MS = 200;
/** One open asks more than once. */
const SAME_CALL_MS = 100;

type Rights = Pick<Attr, 'mode' | 'uid' | 'gid'>;

let last = { what: '', at: 0 };

/** `rights` are those of the publication, or of the folder in which it would be made. */
export function mayNotWrite(path: string, { mode, uid }: Rights): Refusal {
  const bits = (mode & 0o777).toString(8).padStart(3, '0');
  const whose = `${isFolder(mode) ? 'its folder' : 'it'} belongs to uid ${uid} and has mode ${bits}`;
  return new Refusal(
    'EACCES',
    path,
    `${whose}; its owner can allow this with chmod, or publish under a label of your own`,
  );
}

export function noteDenial(store: PublicationStore, location: string, rights: Rights, caller: Caller): Later<void> {
  // A program that is being executed can hold the lock that the look takes.
  const mayBeRun = !isFolder(rights.mode) && (rights.mode & 0o111) !== 0;
  if (caller.unique === undefined || mayBeRun || permits(rights, W_OK, caller)) return undefined;
  return after(
    within(PATIENCE_MS, currentCall(caller), () => undefined),
    (call) => {
      const flags = call?.flags ?? 0;
      const isDenied = isFolder(rights.mode) ? flags & O_CREAT : writes(flags) && !(flags & O_EXCL);
      const [what, at] = [`${caller.pid} ${location}`, performance.now()];
      if (!isDenied || (what === last.what && at - last.at < SAME_CALL_MS)) return;
      last = { what, at };
      store.activity.failed(mayNotWrite(store.shown(location), rights), caller);
    },
  );
}
