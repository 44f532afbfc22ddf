/** Requests from the helper process (see watchers.ts). They change nothing. All others are answered as anyone's. */
import { checkpoint } from '../../vfs/checkpoint.js';
import { fail } from '../../vfs/errors.js';
import { after } from '../../vfs/later.js';
import type { Context, Handlers } from './context.js';
import { ROOT_ID } from './protocol.js';

export function helperHandlers(context: Context, usual: Handlers): Handlers {
  const { inodes, files, watchers, wire } = context;
  return {
    lookup(request) {
      const name = request.name(0);
      if (request.nodeId === ROOT_ID && name === watchers.doorName)
        return context.replyEntry(request, name, { node: watchers.door, attr: watchers.doorAttr });
      if (context.node(request) !== watchers.door) return usual.lookup?.(request);
      const inode = inodes.find(Number(name)) ?? fail('ENOENT');
      return after(inode.getattr(request), (attr) => {
        if (inode.lookups === 0) fail('ENOENT');
        inode.lookups++;
        checkpoint.changed(inode);
        context.reply(request, wire.begin().entry(inode.id, inode.told(attr)));
      });
    },

    setattr(request) {
      const inode = inodes.get(request.nodeId);
      return after(inode.getattr(request), (attr) => context.reply(request, wire.begin().attrOut(inode.told(attr), 0)));
    },

    open(request) {
      const inode = inodes.get(request.nodeId);
      const handle = watchers.newHandle();
      files.attach(handle, inode, request);
      context.reply(request, wire.begin().opened(files.register(handle, inode, false, 0)));
    },

    getxattr: (request) => (request.name(8) === 'user.livefs' ? fail('ESTALE') : usual.getxattr?.(request)),
  };
}
