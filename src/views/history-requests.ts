/** `.livefs@history/` in any folder: the way by which the commands of history reach the server. */
import { constants } from 'node:fs';
import { changes, decodeRequest, endsRequest, REQUESTS, type Line, type Request } from '../history/undo/protocol.js';
import { Answer } from '../history/undo/requests.js';
import { CallersTree } from '../history/undo/tree.js';
import type { Inode } from '../source/inode.js';
import { callerFor } from '../vfs/callers.js';
import { fail } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { interruptible, Turns } from '../vfs/later.js';
import { joinPath } from '../vfs/names.js';
import type { Caller, Entry, Handle, Later } from '../vfs/types.js';
import { ViewNode, type ViewContext } from './view-node.js';

const SUFFIX = `/${REQUESTS}@history`;
const LONGEST_REQUEST = 8192;
/** A read gives what has been done in this time, so that the command can show progress. */
const READ_MS = 100;

/** It cannot go on after a restart. The command asks again. */
class AnswerHandle implements Handle {
  readonly io = 'direct';
  private readonly turns = new Turns();
  private unread: Buffer = Buffer.alloc(0);
  private position = 0;

  constructor(
    readonly node: RequestFile,
    private readonly lines: AsyncGenerator<Line, void>,
    private readonly failed: (error: unknown) => void,
  ) {}

  path = () => this.node.path();
  attr = () => this.node.entry().attr;

  read(size: number, offset: number, { caller }: { caller: Caller }): Later<Buffer> {
    if (offset !== this.position) fail('EIO');
    const more = this.turns.run(() => (this.unread.length > 0 ? undefined : this.produce(size)));
    return Promise.resolve(interruptible(more, caller)).then(() => {
      const bytes = this.unread.subarray(0, size);
      [this.unread, this.position] = [this.unread.subarray(bytes.length), this.position + bytes.length];
      return bytes;
    });
  }

  release(): void {
    this.lines.return().catch(this.failed);
  }

  private async produce(size: number): Promise<void> {
    let text = '';
    for (const start = performance.now(); text === '' || (text.length < size && performance.now() - start < READ_MS);) {
      const { done, value } = await this.lines.next();
      if (done) break;
      text += `${JSON.stringify(value)}\n`;
    }
    this.unread = Buffer.from(text);
  }
}

class RequestFile extends ViewNode {
  constructor(
    context: ViewContext,
    folder: Inode,
    suffix: string,
    private readonly request: Request,
  ) {
    super(context, folder, suffix, () => constants.S_IFREG | 0o666);
  }

  override getxattr(): undefined {
    return undefined;
  }

  /** A program that is made to read a path, such as a web server, must change nothing by that. */
  open(flags: number, opener: Caller): Handle {
    const { context, inode, request } = this;
    if (changes(request) && !writes(flags)) fail('EACCES');
    const [tree, path] = [new CallersTree(inode.source, callerFor(opener)), inode.path()];
    const answer = new Answer(
      context.history,
      context.rewrites,
      tree,
      request,
      request.path ? joinPath(path, request.path) : path,
    );
    return new AnswerHandle(this, answer.lines(), (error) => context.files.activity.failed(error, tree.caller));
  }
}

export class RequestFolder extends ViewNode {
  constructor(
    context: ViewContext,
    folder: Inode,
    /** The start of the request. */
    private readonly text = '',
    suffix = SUFFIX,
  ) {
    super(context, folder, suffix, () => constants.S_IFDIR | 0o111);
  }

  lookup(name: string): Entry | undefined {
    const [{ context, inode }, text, suffix] = [this, this.text + name, `${this.suffix}/${name}`];
    if (text.length > LONGEST_REQUEST) return undefined;
    if (!endsRequest(name)) return new RequestFolder(context, inode, text, suffix).entry();
    const request = decodeRequest(text);
    return request && new RequestFile(context, inode, suffix, request).entry();
  }
}
