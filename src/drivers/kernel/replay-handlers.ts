/**
 * Changes of names that an earlier server may have made without answering. The kernel has looked at those names, and
 * locks their folders until it has its answer. So a name that is now as the request wants it shows that it was done.
 */
import { codeOf, fail } from '../../vfs/errors.js';
import { checkpoint } from '../../vfs/checkpoint.js';
import { after, recovering } from '../../vfs/later.js';
import { RENAME_EXCHANGE, type Later } from '../../vfs/types.js';
import type { Context, Handlers } from './context.js';
import type { Operation } from './protocol.js';
import type { Request } from './request.js';

export function replayHandlers(context: Context, usual: Handlers): Handlers {
  const run = (operation: Operation, request: Request) => usual[operation]?.(request);
  const lookUp = (folder: number, name: string, request: Request) =>
    context.inodes.get(folder).node.lookup?.(name, request);

  /** `done` answers a replay that fails with `code`. */
  const unless = (operation: Operation, code: string, done: (request: Request) => Later<void>) => (request: Request) =>
    request.replayed
      ? recovering(
          () => run(operation, request),
          (error) => {
            if (codeOf(error) !== code) throw error;
            return done(request);
          },
        )
      : run(operation, request);

  const make = (operation: Operation, nameAt: number) =>
    unless(operation, 'EEXIST', (request) => {
      const name = request.name(nameAt);
      return after(lookUp(request.nodeId, name, request), (entry) =>
        context.replyEntry(request, name, entry ?? fail('EEXIST')),
      );
    });

  /** The lookups also tell the features where things are now. */
  const rename = (operation: Operation, namesAt: number) => (request: Request) => {
    const exchanges = operation === 'rename2' && (request.u32(8) & RENAME_EXCHANGE) !== 0;
    if (!request.replayed && !exchanges) return run(operation, request);
    request.copyBody();
    const [name, newName] = request.names(namesAt);
    return after(lookUp(request.nodeId, name, request), (origin) => {
      const ino = origin?.attr.ino;
      const done = exchanges ? request.noted !== undefined && request.noted !== ino : !origin;
      if (done)
        return after(lookUp(request.u64(0), newName, request), (target) =>
          target ? context.reply(request) : fail('ENOENT'),
        );
      if (exchanges) request.note(ino);
      checkpoint.commit();
      return run(operation, request);
    });
  };

  return {
    mkdir: make('mkdir', 8),
    mknod: make('mknod', 16),
    symlink: make('symlink', 0),
    link: make('link', 8),
    unlink: unless('unlink', 'ENOENT', (request) => context.reply(request)),
    rmdir: unless('rmdir', 'ENOENT', (request) => context.reply(request)),
    rename: rename('rename', 8),
    rename2: rename('rename2', 16),
    setxattr: unless('setxattr', 'EEXIST', (request) => context.reply(request)),
    removexattr: unless('removexattr', 'ENODATA', (request) => context.reply(request)),
  };
}
