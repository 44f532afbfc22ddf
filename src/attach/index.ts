/** All the programs that are linked to a mount: who may have which name, and what a scrape gets of them. */
import type { Monitor } from '../stats/monitor.js';
import { seesAll } from '../stats/monitor.js';
import type { MemoryFolder } from '../stats/folder.js';
import type { Entry, State } from '../stats/state/index.js';
import type { StatsTree } from '../stats/tree.js';
import { messageOf, Refusal } from '../vfs/errors.js';
import { toName } from '../vfs/names.js';
import type { Later } from '../vfs/types.js';
import { App, KEPT_MS } from './app.js';
import { AttachFile } from './attach-file.js';
import { Host, type HostDescription } from './host.js';
import { identityOf, type Identity } from './identity.js';
import { QUIET_MS, type Instance } from './instance.js';
import { Rejection, type Fields, type Link, type LinkHandler, type Peer } from './link.js';
import { monitorAttached } from './monitor.js';
import type { Parts } from './parts.js';
import { ATTACH_FILE } from './protocol.js';
import { SAVED_PREFIX } from './saved-totals.js';
import type { ProcessFolder } from './service-folder.js';
import { KNOB_PREFIX } from './shared-knobs.js';

const LONGEST_WAIT_MS = 2000;
/** Under libfuse each link through the file keeps one of its few threads waiting. */
const LIBFUSE_FILE_LINKS = 16;

/** Waits for all, unless they stop coming. So a busy machine gets its time, and one slow process little. */
function whileAnswering(answers: Promise<void>[]): Promise<void> {
  return new Promise((resolve) => {
    let left = answers.length;
    const finish = () => (clearTimeout(quiet), clearTimeout(longest), resolve());
    // Answers that came while this process was kept from running are read first.
    const quiet = setTimeout((before = left) => setImmediate(() => left === before && finish()), QUIET_MS);
    const longest = setTimeout(finish, LONGEST_WAIT_MS);
    for (const answer of answers) void answer.then(() => (--left === 0 ? finish() : quiet.refresh()));
  });
}

export class Attachments {
  private readonly apps = new Map<string, App>();
  private readonly file: AttachFile;
  private readonly host?: Host;
  private state?: State;
  private collecting?: Promise<void>;
  /** Whether a scrape of the endpoint waits for the round under way. */
  private forEndpoint = false;

  constructor(
    private readonly stats: StatsTree,
    private readonly parts: Parts,
    /** Whether the driver can leave any number of reads waiting. */
    private readonly waitsFreely: boolean,
    host?: HostDescription,
  ) {
    this.host = host && new Host(host, stats, parts, (name) => this.evict(name));
    this.file = new AttachFile(
      stats.shown(`self/${ATTACH_FILE}`),
      (hello, link, peer) => this.greet(hello, link, peer),
      (caller, others) => this.admitToFile(caller, others),
      (error) => parts.activity.log.warn(`programs cannot attach through a socket: ${messageOf(error)}`),
    );
  }

  addTo(self: MemoryFolder, monitor: Monitor): void {
    self.hidden.set(ATTACH_FILE, this.file);
    monitorAttached(monitor, this.apps, this.host);
  }

  /** Waits for what programs have already sent. */
  catchUp = (): Later<void> => this.file.socket?.catchUp();

  restore(state: State): void {
    this.state = state;
    for (const [key, item] of state.found)
      if (key.startsWith(SAVED_PREFIX)) this.add(key.slice(SAVED_PREFIX.length), Number(item.data.uid)).restore(item);
    for (const [key, item] of state.found) {
      const [name = '', ...path] = key.startsWith(KNOB_PREFIX) ? key.slice(KNOB_PREFIX.length).split('/') : [];
      this.apps.get(name)?.knobs.restore(path.join('/'), item);
    }
    state.addSource(() => this.everything());
  }

  /** Brings the catalog up to date. Scrapes that overlap share one round of questions. */
  collect(forEndpoint = false): Later<void> {
    if (this.apps.size === 0 && !this.host) return undefined;
    this.forEndpoint = forEndpoint || (this.forEndpoint && this.collecting !== undefined);
    return (this.collecting ??= this.round().finally(() => (this.collecting = undefined)));
  }

  close(): void {
    this.file.socket?.close();
    for (const { link, debugLink } of [...this.processes(), ...(this.host ? [this.host] : [])])
      for (const each of [link, debugLink]) each?.close();
  }

  private processes(): ProcessFolder[] {
    return [...this.apps.values()].flatMap(({ folder }) => [...folder.processes.values()]);
  }

  private instances(): Instance[] {
    return [...this.apps.values()].flatMap((app) => [...app.instances.values()]);
  }

  private async round(): Promise<void> {
    const answers = this.instances().flatMap((instance) => instance.ask() ?? []);
    await Promise.all([this.host?.collect(), answers.length > 0 ? whileAnswering(answers) : undefined]);
    this.dropAbandoned();
    if (this.forEndpoint && this.host?.up) this.host.lag.scraped();
    for (const app of [...this.apps.values()]) await app.export(this.forEndpoint);
  }

  private greet(hello: Fields, link: Link, peer: Peer): LinkHandler {
    if (hello.debugFor) return this.greetForDebugging(hello.debugFor as Fields, link, peer);
    if (this.host && hello.key === this.host.description.key) return this.host.greet(link);
    const identity = identityOf(hello);
    try {
      return this.admit(identity, peer).join(identity, peer, link);
    } catch (error) {
      this.noteRefusal(identity.app, peer, messageOf(error));
      throw error;
    }
  }

  private greetForDebugging(hello: Fields, link: Link, peer: Peer): LinkHandler {
    if (this.host && hello.key === this.host.description.key) return this.host.greetForDebugging(link);
    const identity = identityOf(hello);
    return this.admit(identity, peer).folder.joinForDebugging(identity, peer, link);
  }

  private admit(identity: Identity, peer: Peer): App {
    const others = this.processes().map((each) => each.peer);
    if (!this.apps.get(identity.app)?.folder.knows(identity)) this.checkRoom(peer, others, 'attached processes');
    return this.appFor(identity.app, peer);
  }

  /** A process that waits for its turn asks again every second or so, and is worth one entry. */
  private noteRefusal(name: string, peer: Peer, message: string): void {
    const { activity } = this.parts;
    const reason = `a process could not attach: ${message}`;
    if (!activity.refusals.some((known) => known.reason === reason && known.uid === peer.uid))
      activity.failed(new Refusal('EACCES', this.stats.shown(toName(name)), reason), peer);
  }

  private appFor(name: string, peer: Peer): App {
    this.dropAbandoned();
    const known = this.apps.get(name);
    if (known && known.uid !== peer.uid)
      throw new Rejection(`the name ${name} belongs to uid ${known.uid}; choose another`);
    if (!known?.folder.processes.size && this.stats.get(toName(name)))
      throw new Rejection(`${name} is already in the stats tree; choose another name`);
    if (known) return known;
    try {
      this.checkRoom(peer, [...this.apps.values()], 'names');
    } catch (error) {
      const idle = [...this.apps.values()].find((app) => app.uid === peer.uid && app.folder.processes.size === 0);
      if (!idle) throw error;
      this.drop(idle);
    }
    const app = this.add(name, peer.uid);
    app.saved?.begin();
    return app;
  }

  /** One user must leave room for others, unless the mount is theirs. */
  private checkRoom(peer: Peer, others: readonly { uid: number }[], what: string): void {
    const { maxAttached } = this.parts.settings;
    const share = Math.ceil(maxAttached / 4);
    if (others.length >= maxAttached)
      throw new Rejection(`this mount can have ${maxAttached} ${what}; raise --max-attached`, true);
    if (!seesAll(peer) && others.filter(({ uid }) => uid === peer.uid).length >= share)
      throw new Rejection(`one user can have ${share} ${what}; raise --max-attached`, true);
  }

  private admitToFile(caller: Peer, others: readonly Peer[]): void {
    try {
      if (process.platform === 'darwin')
        throw new Error('macOS does not keep the opens of a file apart; use the socket');
      if (!this.waitsFreely && others.length >= LIBFUSE_FILE_LINKS)
        throw new Error(`this driver can have ${LIBFUSE_FILE_LINKS} links through the file; use the kernel driver`);
      this.checkRoom(caller, others, 'links through the file');
    } catch (error) {
      throw new Refusal('EBUSY', this.file.path(), messageOf(error));
    }
  }

  private add(name: string, uid: number): App {
    const app = new App(name, uid, this.stats, this.parts, this, this.state);
    this.apps.set(name, app);
    return app;
  }

  private drop(app: App): void {
    this.apps.delete(app.name);
    app.drop();
  }

  private dropAbandoned(): void {
    for (const app of this.apps.values())
      if (app.folder.processes.size === 0 && Date.now() - app.leftAt > KEPT_MS) this.drop(app);
  }

  private evict(name: string): void {
    for (const { link, debugLink } of [...(this.apps.get(name)?.folder.processes.values() ?? [])])
      (link ?? debugLink)?.refuse(new Rejection(`the program that mounted has taken the name ${name}; choose another`));
  }

  private *everything(): Iterable<Entry> {
    for (const { saved, knobs } of this.apps.values()) {
      if (saved) yield* saved.everything();
      yield* knobs.everything();
    }
  }
}
