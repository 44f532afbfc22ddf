/** `@line`, `@row` and `@part`, of anything that can be opened for reading. */
import { constants } from 'node:fs';
import { fail } from '../../vfs/errors.js';
import { writes } from '../../vfs/flags.js';
import { after, ensuring, undoing } from '../../vfs/later.js';
import { quotas } from '../../vfs/quotas.js';
import { isRecorded } from '../../vfs/record-format.js';
import type { Attr, Caller, Entry, Handle, IoMode, Later, Transfer } from '../../vfs/types.js';
import { parseAddress, parsePart, type Address } from './address.js';
import { contentAt, divided, type Content } from './content.js';
import type { LineIndexes } from '../text/line-index.js';
import { keptFolder, ViewFolder } from '../view-folder.js';
import { READ_ONLY, View } from '../view-node.js';
import type { OpenBytes, Viewable } from '../viewable.js';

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

export function selectAgain(suffix: string): Selection {
  const slash = suffix.indexOf('/');
  return select(suffix.slice(1, slash), suffix.slice(slash + 1));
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
    quotas.descriptors.take(caller, 1, () => this.path());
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
        () => after(this.contentOf(file, caller), (content) => new ReadingHandle(this, file, content.size, content)),
        () => file.release(),
      ),
    );
  }

  contentOf(file: OpenBytes, caller: Caller): Later<Content> {
    const { indexes, viewed, selection } = this;
    const reading = { file, indexes, path: this.path(), name: viewed.name(), caller };
    return divided(reading, selection.noun, (division) => contentAt(division, selection.address));
  }
}

export class ReadingHandle implements Handle {
  readonly io: IoMode = 'private';

  /** A later server has the file as it was opened, and works the `content` out again at the first read. */
  constructor(
    readonly node: ReadingView,
    private readonly file: OpenBytes,
    private readonly size: number,
    private content?: Content,
  ) {
    // It is then opened again by its path.
    if (!isRecorded(file)) Object.assign(this, { toRecord: undefined });
  }

  toRecord() {
    return ['reading view', this.file, this.node.suffix, this.attr()] as const;
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return this.node.attrWithSize(this.size);
  }

  read(size: number, offset: number, transfer: Transfer): Later<Buffer> {
    return after(this.content ?? this.node.contentOf(this.file, transfer.caller), (content) =>
      (this.content = content).read(size, offset, transfer),
    );
  }

  release(): void {
    this.file.release();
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
