/** `stack`, `runtime` and `profile/`, which a process answers without its event loop. Only its user and root get in. */
import { constants } from 'node:fs';
import { MemoryFolder, type MemoryNode } from '../stats/folder.js';
import type { Owner } from '../stats/generated-file.js';
import { DEFAULT_TIMEOUT_MS } from '../stats/paths.js';
import type { StatsTree } from '../stats/tree.js';
import { newAttr } from '../vfs/attr.js';
import { Refusal } from '../vfs/errors.js';
import { joinPath } from '../vfs/names.js';
import { CACHE_NOTHING, type Caller, type Entry, type Later } from '../vfs/types.js';
import { BuiltInFile } from './built-in-file.js';
import { bytesOf, type Link, type LinkHandler } from './link.js';
import type { DebugQuestion } from './protocol.js';

const LONGEST_PROFILE_SECONDS = 300;

function debugFile(path: string, link: Link, owner: Owner, question: DebugQuestion): BuiltInFile {
  const timeoutMs = DEFAULT_TIMEOUT_MS + (question.seconds ?? 0) * 1000;
  const generate = async () => bytesOf(await link.ask(question, timeoutMs)) ?? '';
  return new BuiltInFile(path, { generate, timeoutMs, owner, mode: 0o400 });
}

/** It lists nothing, so that `grep -r` and `tar` start no profile. */
class ProfileFolder extends MemoryFolder {
  override readonly caching = CACHE_NOTHING;

  constructor(
    private readonly path: string,
    private readonly program: Link,
    owner: Owner,
  ) {
    super(newAttr(constants.S_IFDIR | 0o555, owner));
  }

  override lookup(name: string, caller?: Caller): Later<Entry | undefined> {
    const [, count, unit] = /^([1-9]\d*)([sm])$/.exec(name) ?? [];
    const seconds = Number(count) * (unit === 'm' ? 60 : 1);
    const path = joinPath(this.path, name);
    if (!(seconds <= LONGEST_PROFILE_SECONDS))
      throw new Refusal('ENOENT', path, 'name a profile by its length, like 10s or 2m, up to 5m');
    if (!this.hidden.has(name))
      this.hidden.set(name, debugFile(path, this.program, this.attr, { type: 'debug', file: 'profile', seconds }));
    return super.lookup(name, caller);
  }
}

/** Gives the function that takes them away again. */
export function addDebugFiles(tree: StatsTree, link: Link, owner: Owner): () => void {
  const nodes = new Map<string, MemoryNode>([['profile', new ProfileFolder(tree.shown('profile'), link, owner)]]);
  for (const file of ['runtime', 'stack'] as const)
    nodes.set(file, debugFile(tree.shown(file), link, owner, { type: 'debug', file }));
  const fallbacks = (tree.root.fallbacks ??= new Map());
  for (const [name, node] of nodes) fallbacks.set(name, node);
  return () => {
    for (const [name, node] of nodes) if (fallbacks.delete(name)) node.removed?.();
  };
}

/** For a process's second link, which carries nothing but the answers of these files. */
export function debugHandler(hold: (bytes: number) => void, ended: () => void): LinkHandler {
  const ignore = () => undefined;
  return { trusted: false, receive: ignore, report: ignore, hold, ended: () => Promise.resolve(ended()) };
}
