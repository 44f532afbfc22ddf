/** `@line`, `@row` and `@part`, of anything that can be opened for reading. */
import { constants } from 'node:fs';
import { fail } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { after, ensuring, undoing } from '../vfs/later.js';
import type { Attr, Caller, Entry, Handle, Later } from '../vfs/types.js';
import { parseAddress, parsePart, type Address } from './address.js';
import { contentAt, divided, type Content } from './content.js';
import type { LineIndexes } from './line-index.js';
import { keptFolder, ViewFolder } from './view-folder.js';
import { READ_ONLY, View } from './view-node.js';
import type { OpenBytes, Viewable } from './viewable.js';

const { O_RDONLY, O_NONBLOCK } = constants;
const READING_VIEW = /^(.+)@(line|row|part)$/s;

/** What a name in the folder of a reading view asks for. */
export interface Selection {
  readonly suffix: string;
  readonly noun: 'line' | 'row';
  readonly address: Address;
}

export function select(kind: string, name: string): Selection {
  const noun = kind === 'row' ? 'row' : 'line';
  return { suffix: `@${kind}/${name}`, noun, address: kind === 'part' ? parsePart(name) : parseAddress(name, noun) };
}

/** A view whose content is worked out from the file at each open. */
export class ReadingView extends View {
  constructor(
    private readonly indexes: LineIndexes,
    viewed: Viewable,
    protected readonly selection: Selection,
    mode = READ_ONLY,
  ) {
    super(viewed, selection.suffix, mode);
  }

  override getattr(caller: Caller): Later<Attr> {
    return after(this.viewed.peek?.(caller) ?? this.viewed.open(O_RDONLY, caller), (file) =>
      ensuring(
        () => after(this.contentOf(file, caller), ({ size }) => this.attrWithSize(size)),
        () => file.release(),
      ),
    );
  }

  open(flags: number, caller: Caller): Later<Handle> {
    if (writes(flags)) fail('EACCES');
    return after(this.viewed.open(flags & O_NONBLOCK, caller), (file) =>
      undoing(
        () => after(this.contentOf(file, caller), (content) => this.handleOf(file, content)),
        () => file.release(),
      ),
    );
  }

  private contentOf(file: OpenBytes, caller: Caller): Later<Content> {
    const { indexes, viewed, selection } = this;
    const reading = { file, indexes, path: this.path(), name: viewed.name(), caller };
    return divided(reading, selection.noun, (division) => contentAt(division, selection.address));
  }

  private handleOf(file: OpenBytes, content: Content): Handle {
    return {
      node: this,
      io: 'private',
      path: () => this.path(),
      attr: () => this.attrWithSize(content.size),
      read: (size, offset, transfer) => content.read(size, offset, transfer),
      flush: file.flush?.bind(file),
      release: () => file.release(),
    };
  }
}

/**
 * For a folder whose files are not the source's: the entry for a name such as `1@line`, or undefined if it is no
 * reading view of what `find` finds. Give the same `Viewable` for the same file.
 */
export function lookUpReadingView(
  indexes: LineIndexes,
  name: string,
  find: (fileName: string) => Viewable | undefined,
): Entry | undefined {
  const [, base, kind = ''] = READING_VIEW.exec(name) ?? [];
  const viewed = base === undefined ? undefined : find(base);
  if (!viewed) return undefined;
  const child = (address: string) => new ReadingView(indexes, viewed, select(kind, address)).entry();
  return keptFolder(viewed, `@${kind}`, () => new ViewFolder(viewed, `@${kind}`, child)).entry();
}
