/** What a call is told when the thing that the kernel found for it has lost its name since. */
import type { Context } from './context.js';
import { ALL_OPCODES as OPCODES, opcodes } from './protocol.js';
import type { Request } from './request.js';

/** These are about the file itself, so ENOENT can only mean that it has gone. Its name may be another's by now. */
const ON_THE_FILE = opcodes('setattr', 'getxattr', 'listxattr', 'setxattr', 'removexattr', 'statfs');
/** With other users, the kernel sends these to check the rights for an open(). */
const RIGHTS = opcodes('getattr', 'statx', 'getxattr');

/** ESTALE makes the kernel look the path up again, once: the second one would reach the program. See redirects.ts. */
export function whenGone(
  { inodes, redirects }: Context,
  request: Request,
  code: 'ESTALE' | 'ENOENT',
  allowOther: boolean,
): 'ESTALE' | 'ENOENT' {
  const { opcode, pid, retry } = request;
  const onTheFile = ON_THE_FILE.has(opcode) && inodes.find(request.nodeId)?.node.pin !== undefined;
  if (retry && (onTheFile || opcode === OPCODES.open || opcode === OPCODES.readlink)) return 'ENOENT';
  if (code === 'ENOENT' && !onTheFile) return code;
  if (opcode === OPCODES.open || opcode === OPCODES.create) redirects.begin(pid);
  else if (opcode === OPCODES.lookup || opcode === OPCODES.readlink || onTheFile || (allowOther && RIGHTS.has(opcode)))
    redirects.suspect(pid);
  return 'ESTALE';
}
