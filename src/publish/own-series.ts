/** livefs's own series about each publication. They are made for each scrape, so that they hold no memory between. */
import type { Reader } from '../metrics/catalog.js';
import { canonicalLabels, OWN_PREFIX, seriesOf, type Series } from '../metrics/model.js';
import { due, type Steps } from '../metrics/steps.js';
import type { Exported } from '../metrics/text-writer.js';
import { joinPath, spell } from '../vfs/names.js';
import { showsTo } from './owned.js';
import type { Publication } from './publication.js';
import type { PublicationStore } from './store.js';

/** A value for each of many paths, in 24 bytes. A series is made only when the scrape comes to it. */
class ByPath implements Iterable<Series> {
  length = 0;
  private readonly folders: string[];
  private readonly names: string[];
  private readonly values: number[];

  /** Lists that grow leave twice their size in garbage, so it is told how many to expect. */
  constructor(
    private readonly labelFor: (path: string) => [string, string],
    expected = 0,
  ) {
    this.folders = new Array<string>(expected);
    this.names = new Array<string>(expected);
    this.values = new Array<number>(expected).fill(NaN);
  }

  add({ folder, name }: Publication, value: number): void {
    this.folders[this.length] = folder.location;
    this.names[this.length] = name;
    this.values[this.length++] = value;
  }

  *[Symbol.iterator](): Iterator<Series> {
    for (let at = 0; at < this.length; at++) {
      const path = spell(joinPath(this.folders[at] ?? '', this.names[at] ?? ''));
      yield seriesOf(canonicalLabels([this.labelFor(path)], 1), this.values[at] ?? 0);
    }
  }
}

/** A rename meanwhile could give two of them one path, so it is then done again, in one step. */
export function* familiesAbout(store: PublicationStore, reader: Reader, mayPause = true): Steps<Exported[]> {
  const [published, { renames }] = [store.published(), store];
  const updates = new ByPath((path) => ['path', path], published.length);
  const lines = new ByPath((path) => ['stream', path.slice(path.indexOf('/') + 1)]);
  for (const publication of published) {
    if (mayPause && due()) yield;
    if (!publication.showsTo(reader)) continue;
    updates.add(publication, publication.updatedAt / 1000);
    if (publication.lines !== undefined) lines.add(publication, publication.lines);
  }
  if (store.renames !== renames) return yield* familiesAbout(store, reader, false);
  const errors = [...store.refused]
    .filter(([, { file }]) => showsTo(file, reader))
    .map(([path, { line }]) => seriesOf(canonicalLabels(Object.entries({ path, line: String(line) }), 1), 1));
  const refused = 'A publication whose latest text was refused, and the line at fault.';
  const help = 'When a publication last changed, in seconds since 1970.';
  return [
    { name: `${OWN_PREFIX}publication_error`, type: 'gauge', help: refused, series: errors },
    { name: `${OWN_PREFIX}publication_update_timestamp_seconds`, type: 'gauge', help, series: updates },
    { name: `${OWN_PREFIX}stream_lines_total`, type: 'counter', help: 'Lines written to a stream.', series: lines },
  ];
}
