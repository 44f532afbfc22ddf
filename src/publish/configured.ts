/** Series that the config asks for, which have no file that anyone writes. */
import type { Publisher } from '../metrics/catalog.js';
import { MetricError, type Family } from '../metrics/model.js';
import { sliced, type Steps } from '../metrics/steps.js';
import { SERVER } from '../vfs/attr.js';
import { Refusal } from '../vfs/errors.js';
import { Turns } from '../vfs/later.js';
import { toName } from '../vfs/names.js';
import type { Later } from '../vfs/types.js';
import type { PublicationStore } from './store.js';

export class ConfiguredPublisher implements Publisher {
  /** Why some of its series are left out. */
  fault?: string;
  private readonly turns = new Turns();

  constructor(
    private readonly store: PublicationStore,
    private readonly description: string,
  ) {}

  label(): string {
    return this.description;
  }

  /** With nothing to export, it waits for the exports before it. */
  export(families?: Steps<Family[]> | Family[]): Later<void> {
    return this.turns.run(() => families && sliced(this.exporting(families)));
  }

  complain(path: string, reason: string): void {
    this.store.activity.failed(new Refusal('EIO', toName(path), reason), SERVER);
  }

  private *exporting(families: Steps<Family[]> | Family[]): Steps<void> {
    const { catalog } = this.store;
    let fault: string | undefined;
    const skip = ({ message }: MetricError) => void (fault ??= message);
    try {
      const all = Array.isArray(families) ? families : yield* families;
      // The config is the mount's own, so a publication with one of its series gives way.
      const claim = yield* catalog.claim(this, all, { skip, displaces: 'series' });
      if (catalog.holds(claim)) catalog.commit(claim);
      catalog.cancel(claim);
    } catch (error) {
      if (!(error instanceof MetricError)) throw error;
      skip(error);
    }
    if (fault && fault !== this.fault) this.complain('', `series of ${this.description} are left out: ${fault}`);
    this.fault = fault;
  }
}
