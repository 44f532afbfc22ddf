/** The program that made the mount. Its files lie at the top of the stats tree, and its metrics are served as they are. */
import type { Publisher } from '../metrics/catalog.js';
import { OWN_PREFIX, type MetricError } from '../metrics/model.js';
import { sliced, type Steps } from '../metrics/steps.js';
import { parseMetrics, type Memory } from '../metrics/text-parser.js';
import { guarded } from '../stats/generated-file.js';
import type { StatsTree } from '../stats/tree.js';
import { SERVER } from '../vfs/attr.js';
import { Refusal } from '../vfs/errors.js';
import { toName } from '../vfs/names.js';
import { addDebugFiles, debugHandler } from './debug-files.js';
import { EventLoopLag } from './event-loop-lag.js';
import { Rejection, textField, type Fields, type Link, type LinkHandler } from './link.js';
import type { Parts } from './parts.js';
import { ProgramFiles } from './program-files.js';

/** Short enough that a scrape still succeeds, without the application's metrics, while its event loop is blocked. */
const TIMEOUT_MS = 2000;

export interface HostDescription {
  readonly hasRegistry: boolean;
  /** The secret by which its hello is known. */
  readonly key: string;
}

export class Host implements Publisher {
  readonly unlimited = true;
  /** Whether its registry answered the latest scrape. */
  up = false;
  link?: Link;
  debugLink?: Link;
  readonly lag = new EventLoopLag();
  private readonly memory: Memory = new Map();

  constructor(
    readonly description: HostDescription,
    private readonly stats: StatsTree,
    private readonly parts: Parts,
    /** Makes way for a top-level name. */
    private readonly needs: (name: string) => void,
  ) {}

  label(): string {
    return 'the application';
  }

  greet(link: Link): LinkHandler {
    if (this.link) throw new Rejection('its earlier link has not ended yet', true);
    this.link = link;
    const files = new ProgramFiles(this.stats, link, SERVER, this.parts.settings.streamSize);
    return {
      trusted: true,
      hold: () => undefined,
      report: (problem) => this.report(problem),
      receive: (message: Fields) => {
        if (message.type === 'define') this.needs(textField(message, 'path')?.split('/')[0] ?? '');
        files.receive(message);
        // It may also take away a file of its config's.
        if (message.type === 'remove') this.stats.remove(toName(textField(message, 'path') ?? ''));
      },
      ended: () => {
        this.link = undefined;
        return Promise.resolve(files.removeAll());
      },
    };
  }

  greetForDebugging(link: Link): LinkHandler {
    if (this.debugLink) throw new Rejection('its earlier link has not ended yet', true);
    this.debugLink = link;
    const removeFiles = addDebugFiles(this.stats, link, SERVER);
    return debugHandler(
      () => undefined,
      () => {
        this.debugLink = undefined;
        removeFiles();
      },
    );
  }

  async collect(): Promise<void> {
    if (!this.description.hasRegistry) return;
    const ask = async () => {
      if (!this.link) throw new Error('it is not linked');
      return textField(await this.link.ask({ type: 'metrics' }, TIMEOUT_MS), 'text') ?? '';
    };
    let text: string | undefined;
    try {
      text = await guarded(this.stats.shown('metrics'), TIMEOUT_MS, 'EIO', "the application's registry", ask);
    } catch (error) {
      this.parts.activity.failed(error, SERVER);
    }
    await sliced(this.export(text ?? ''));
    this.up = text !== undefined;
  }

  /**
   * The application cannot be refused, so whatever is in its way stops being exported. And a label
   * that came from one of its users must not take all its metrics away.
   */
  private *export(text: string): Steps<void> {
    const { catalog } = this.parts;
    let first: MetricError | undefined;
    const skip = (fault: MetricError) => void (first ??= fault);
    const parsed = yield* parseMetrics(text, { skip, memory: this.memory });
    const own = parsed.filter(({ name }) => !name.startsWith(OWN_PREFIX));
    // An answer that was missed must not end what has been joined.
    const families = text === '' ? own : this.lag.joined(own);
    catalog.commit(yield* catalog.claim(this, families, { skip, displaces: 'all' }));
    if (first) this.report(`line ${first.line} of the application's registry is left out: ${first.message}`);
  }

  private report(problem: string): void {
    this.parts.activity.failed(new Refusal('EINVAL', this.stats.shown('metrics'), problem), SERVER);
  }
}
