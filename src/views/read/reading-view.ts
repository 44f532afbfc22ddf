/** `@line`, `@row`, `@part`, `@table` and `@time`, of anything that can be opened for reading. */
import { constants } from 'node:fs';
import { RunningProgram } from '../../sys/linux/running-program.js';
import { fail } from '../../vfs/errors.js';
import { writes } from '../../vfs/flags.js';
import { after, ensuring, undoing } from '../../vfs/later.js';
import { quotas } from '../../vfs/quotas.js';
import { isRecorded } from '../../vfs/record-format.js';
import type { Attr, Caller, Entry, Handle, IoMode, Later, Transfer } from '../../vfs/types.js';
import { parseAddress, parsePart, type Address } from './address.js';
import { contentAt, divided, unambiguously } from './answer.js';
import type { Content } from './content.js';
import { PLAIN_READERS } from '../programs.js';
import type { LineIndexes } from '../text/line-index.js';
import { parseSpan } from '../time/span.js';
import { keptFolder, ViewFolder } from '../view-folder.js';
import { READ_ONLY, View } from '../view-node.js';
import type { OpenBytes, Viewable } from '../viewable.js';

const { O_RDONLY, O_NONBLOCK } = constants;
const READING_VIEW = /^(.+)@(line|row|part|table|time)$/s;

/** What a name in the folder of a reading view asks for. */
export interface Selection {
  readonly suffix: string;
  readonly noun: 'line' | 'row';
  readonly address: Address;
}

function addressIn(kind: string, name: string): Address {
  if (kind === 'line' || kind === 'row') return parseAddress(name, kind);
  if (kind === 'part') return parsePart(name);
  if (kind === 'table') return { kind, of: parsePart(name) };
  // What it stands for can change until the open.
  parseSpan(name, Date.now());
  return { kind: 'time', span: name };
}

export function select(kind: string, name: string): Selection {
  const noun = kind === 'row' || kind === 'table' ? 'row' : 'line';
  return { suffix: `@${kind}/${name}`, noun, address: addressIn(kind, name) };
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
        () => after(this.contentOf(file, caller, Date.now()), ({ size }) => this.attrWithSize(size)),
        () => file.release(),
      ),
    );
  }

  open(flags: number, caller: Caller): Later<Handle> {
    if (writes(flags)) fail('EACCES');
    const now = Date.now();
    return after(this.viewed.open(flags & O_NONBLOCK, caller), (file) =>
      undoing(
        () =>
          after(
            after(this.contentOf(file, caller, now), (content) => this.sizedFor(caller, content)),
            (content) => new ReadingHandle(this, file, content.size, now, content),
          ),
        () => file.release(),
      ),
    );
  }

  contentOf(file: OpenBytes, caller: Caller, now: number): Later<Content> {
    const { indexes, viewed, selection } = this;
    const reading = { file, indexes, path: this.path(), name: viewed.name(), caller };
    const times = { now, modified: Number(this.base.mtime / 1_000_000n) };
    return divided(reading, selection.noun, (division) => contentAt(division, selection.address, times));
  }

  /** `sendfile` would copy nothing of a size of 0, and report no error. */
  private sizedFor(caller: Caller, content: Content): Later<Content> {
    if (content.size > 0 || !content.measured) return content;
    const [, executable = ''] = RunningProgram.of(caller)?.names ?? [];
    const measure = content.measured.bind(content);
    return PLAIN_READERS.has(executable) ? content : unambiguously(() => this.path(), measure);
  }
}

export class ReadingHandle implements Handle {
  readonly io: IoMode = 'private';

  /** A later server has the file as it was opened, and works the `content` out again at the first read. */
  constructor(
    readonly node: ReadingView,
    private readonly file: OpenBytes,
    private readonly size: number,
    private readonly openedAt: number,
    private content?: Content,
  ) {
    // It is then opened again by its path.
    if (!isRecorded(file)) Object.assign(this, { toRecord: undefined });
  }

  toRecord() {
    return ['reading view', this.file, this.node.suffix, this.attr(), this.openedAt] as const;
  }

  path(): string {
    return this.node.path();
  }

  attr(): Attr {
    return this.node.attrWithSize(this.size);
  }

  read(size: number, offset: number, transfer: Transfer): Later<Buffer> {
    return after(this.content ?? this.node.contentOf(this.file, transfer.caller, this.openedAt), (content) =>
      unambiguously(
        () => this.path(),
        () => (this.content = content).read(size, offset, transfer),
      ),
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
