/** `series/`: a file for each family on the mount, with `NAME@follow` and `NAME@past/DURATION`. */
import { constants } from 'node:fs';
import type { Version } from '../metrics/catalog.js';
import { METRIC_NAME, spellName } from '../metrics/escaping.js';
import { linesOf } from '../metrics/series-text.js';
import { due, sliced, type Steps } from '../metrics/steps.js';
import type { Exported } from '../metrics/text-writer.js';
import type { Scraper } from '../publish/scraper.js';
import { listingOf, MemoryFolder, type MemoryNode } from '../stats/folder.js';
import { FOLLOW, followEntry } from '../stats/follow.js';
import { GeneratedFile, MAX_GENERATED_SIZE } from '../stats/generated-file.js';
import { newAttr } from '../vfs/attr.js';
import { messageOf, Refusal } from '../vfs/errors.js';
import { after, interruptible } from '../vfs/later.js';
import { joinPath } from '../vfs/names.js';
import { CACHE_NOTHING, type Attr, type Caller, type Entry, type Later, type Listing } from '../vfs/types.js';
import type { Past } from './past.js';

const PAST = '@past';
const NAME_MAX = 255;
/** Any other duration can be asked for too. */
const LISTED_PERIODS = ['1m', '5m', '15m'];

export interface SeriesParts {
  readonly scraper: Scraper;
  readonly past: Past;
  /** Throws a message that says how to write one. */
  readonly parseDuration: (text: string) => number;
}

/** Whether a name is there depends on who asks, so the kernel must not remember it. */
class SeriesFile extends GeneratedFile {
  override readonly caching = CACHE_NOTHING;
}

const entryOf = (node: MemoryNode): Entry => ({ node, attr: node.getattr() });

const listing = (folder: Attr, names: () => Later<string[]>) =>
  listingOf(folder, () =>
    after(names(), (all) => all.map((name) => ({ name, ino: folder.ino, type: constants.S_IFREG }))),
  );

function* samplesOf(name: string, families: readonly Exported[]): Steps<string | undefined> {
  let text: string | undefined;
  for (const { type, series } of families)
    for (const each of series) {
      text = (text ?? '') + linesOf(name, type, each.labels, each);
      if (due()) yield;
    }
  return text;
}

export class SeriesFolder extends MemoryFolder {
  /** A file is kept for as long as the kernel or a follower has it. */
  private readonly files = new Map<string, WeakRef<SeriesFile>>();
  private readonly collected = new FinalizationRegistry<string>(
    (name) => this.files.get(name)?.deref() ?? this.files.delete(name),
  );

  constructor(
    private readonly path: string,
    private readonly parts: SeriesParts,
    catchUp: () => Later<void>,
  ) {
    super(undefined, catchUp);
  }

  /** A program's series change only when it is asked, which a follower does by itself. */
  changed({ publisher, families }: Version): void {
    if (publisher.pushes && this.files.size > 0) void sliced(this.notifying(families));
  }

  override lookup(name: string, caller: Caller): Later<Entry | undefined> {
    const { scraper, past } = this.parts;
    const [, family = '', view] = /^([^@]*)(@.*)?$/s.exec(name) ?? [];
    this.checkCurrent();
    if (!METRIC_NAME.test(family) || (view !== undefined && view !== FOLLOW && view !== PAST)) return this.missing();
    const exists = (view === PAST && past.has(family, caller)) || interruptible(scraper.has(family, caller), caller);
    return after(exists, (found) => {
      if (!found) return this.missing();
      if (view === PAST) return entryOf(new PastFolder(joinPath(this.path, name), family, this.parts));
      const file = this.fileFor(family);
      return followEntry(name, () => ({ folder: this, find: () => file })) ?? entryOf(file);
    });
  }

  override opendir(caller: Caller): Later<Listing> {
    this.checkCurrent();
    const names = async () => (await this.parts.scraper.names(caller)).filter(({ length }) => length <= NAME_MAX);
    return interruptible(listing(this.attr, names), caller);
  }

  private fileFor(name: string): SeriesFile {
    const known = this.files.get(name)?.deref();
    if (known) return known;
    const generate = (reader: Caller) =>
      after(this.parts.scraper.family(name, reader), (families) => sliced(samplesOf(name, families)));
    const file = new SeriesFile(joinPath(this.path, name), { generate, perUser: true });
    this.files.set(name, new WeakRef(file));
    this.collected.register(file, name);
    return file;
  }

  private *notifying(families: Version['families']): Steps<void> {
    for (const { name } of families) {
      this.files.get(spellName(name, 'underscores'))?.deref()?.notify();
      if (due()) yield;
    }
  }
}

class PastFolder implements MemoryNode {
  readonly caching = CACHE_NOTHING;
  private readonly attr = newAttr(constants.S_IFDIR | 0o555);

  constructor(
    private readonly path: string,
    private readonly family: string,
    private readonly parts: SeriesParts,
  ) {}

  getattr(): Attr {
    return this.attr;
  }

  lookup(period: string): Entry {
    const path = joinPath(this.path, period);
    try {
      if (this.parts.past.keptMs === 0) throw new Error('this mount keeps no samples; give it --past 15m');
      const ms = this.parts.parseDuration(period);
      return entryOf(new SeriesFile(path, { generate: (reader) => this.text(path, ms, reader), perUser: true }));
    } catch (error) {
      throw new Refusal('ENOENT', path, messageOf(error));
    }
  }

  opendir(): Later<Listing> {
    return listing(this.attr, () => (this.parts.past.keptMs > 0 ? LISTED_PERIODS : []));
  }

  private async text(path: string, ms: number, reader: Caller): Promise<string> {
    const { scraper, past } = this.parts;
    await Promise.all([scraper.family(this.family, reader), past.restored]);
    const current = await sliced(scraper.catalog.versionsOf(this.family));
    const pieces: string[] = [];
    let size = 0;
    const take = (lines: string) => {
      if ((size += lines.length) > MAX_GENERATED_SIZE)
        throw new Refusal('EFBIG', path, `that is over ${MAX_GENERATED_SIZE} bytes; ask for a shorter time`);
      pieces.push(lines);
    };
    await sliced(past.write(this.family, current, reader, ms, take));
    return pieces.join('');
  }
}
