/** livefs's own series about each publication. They are made for each scrape, so that they hold no memory between. */
import { canonicalLabels, OWN_PREFIX, type Family, type Series } from '../metrics/model.js';
import { joinPath, spell } from '../vfs/names.js';
import type { Publication } from './publication.js';

/** Its label is written out only when the scrape comes to it. */
class ByPath implements Series {
  private readonly folder: string;
  private readonly name: string;

  constructor(
    { folder, name }: Publication,
    readonly value: number,
  ) {
    this.folder = folder.location;
    this.name = name;
  }

  get labels(): string {
    return canonicalLabels([this.labelFor(spell(joinPath(this.folder, this.name)))], 1).labels;
  }

  get line(): number {
    return 1;
  }

  protected labelFor(path: string): [string, string] {
    return ['path', path];
  }
}

class ByStream extends ByPath {
  protected override labelFor(path: string): [string, string] {
    return ['stream', path.slice(path.indexOf('/') + 1)];
  }
}

/** It takes one step, so no path is given up and taken again meanwhile. */
export function familiesAbout(published: Iterable<Publication>): Family[] {
  const [updates, lines] = [new Array<Series>(), new Array<Series>()];
  for (const publication of published) {
    updates.push(new ByPath(publication, publication.updatedAt / 1000));
    if (publication.lines !== undefined) lines.push(new ByStream(publication, publication.lines));
  }
  const help = 'When a publication last changed, in seconds since 1970.';
  return [
    { name: `${OWN_PREFIX}publication_update_timestamp_seconds`, type: 'gauge', help, series: updates },
    { name: `${OWN_PREFIX}stream_lines_total`, type: 'counter', help: 'Lines written to a stream.', series: lines },
  ];
}
