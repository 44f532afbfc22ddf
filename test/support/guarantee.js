// A reference model of the guarantee in docs/rewrites.md, for one file. It turns random wishes into steps for
// player.py, each with the result that the guarantee demands. Where that says nothing, neither does the model.

export const WISHES =
  'rewrite rewrite write write write close close fsync kill lock append append reader reader poke store cat'.split(' ');
export const EVENTS = [
  'carried',
  'discarded',
  'displaced',
  'kept old bytes',
  'left alone',
  'mapped',
  'restaged',
  'unlocked',
  'wrote in place',
];

class Model {
  /** A version that readers hold stops changing when another replaces it. */
  version = { text: 'old,' };
  /** Whether the first byte is the content's own, and not an append that someone may carry. */
  ownHead = true;
  rewrites = new Map();
  readers = new Map();
  open = new Set();
  steps = [];
  count = 0;

  constructor(seen) {
    this.seen = seen;
  }

  do(step, expected) {
    this.steps.push({ step, expected });
  }

  once(who, flags) {
    if (!this.open.has(who)) this.do([who, 'open', flags]);
    this.open.add(who);
  }

  commit(rewrite) {
    const inPlace = this.open.has('poker') || [...this.rewrites.values()].some(({ locked }) => locked);
    for (const reader of this.readers.values()) if (inPlace && reader.version === this.version) reader.exposed = true;
    for (const other of this.rewrites.values()) if (other.state === 'published') other.state = 'displaced';
    if (rewrite.owed) this.seen.add('carried');
    this.version = { text: rewrite.own + rewrite.owed };
    this.ownHead = rewrite.own !== '';
    rewrite.state = 'published';
  }

  /** Changes the file where it lies. Readers who are still on this version may see that. */
  changeInPlace(text) {
    this.version.text = text;
    for (const reader of this.readers.values())
      if (reader.exposed || reader.version === this.version) reader.exposed = true;
  }

  end(who, rewrite) {
    this.rewrites.delete(who);
    const counts = rewrite.own !== '' && rewrite.state !== 'staged';
    for (const other of this.rewrites.values()) other.overlapped ||= counts;
  }

  rewrite(who, rewrite) {
    if (rewrite) return;
    // An empty file is not staged.
    if (this.version.text === '') this.append('rewriter 0');
    this.do([who, 'open', this.count++ % 2 ? 'WRONLY TRUNC' : 'RDWR TRUNC']);
    const begun = this.rewrites.size === 0 ? this.version : undefined;
    this.rewrites.set(who, { own: '', owed: '', state: 'staged', begun, size: this.version.text.length });
  }

  write(who, rewrite) {
    if (!rewrite) return;
    const text = `w${this.count++},`;
    this.do([who, 'write', text]);
    rewrite.own += text;
    if (rewrite.state === 'published' && rewrite.owed === '' && this.rewrites.size === 1) {
      this.seen.add('wrote in place');
      this.changeInPlace(rewrite.own);
      this.ownHead = true;
    } else if (rewrite.state !== 'staged') {
      this.seen.add('restaged');
      Object.assign(rewrite, { state: 'staged', begun: undefined });
    }
  }

  fsync(who, rewrite) {
    if (!rewrite) return;
    this.do([who, 'fsync']);
    if (rewrite.state === 'staged') this.commit(rewrite);
  }

  lock(who, rewrite) {
    if (!rewrite) return;
    this.do([who, rewrite.locked ? 'unlock' : 'lock']);
    if (rewrite.locked && rewrite.state === 'staged') {
      this.seen.add('unlocked');
      this.commit(rewrite);
    }
    rewrite.locked = !rewrite.locked;
  }

  close(who, rewrite) {
    if (!rewrite) return;
    this.do([who, 'close']);
    if (rewrite.state === 'displaced') this.seen.add('displaced');
    if (rewrite.own === '' && rewrite.overlapped) this.seen.add('left alone');
    else if (rewrite.state !== 'published') this.commit(rewrite);
    this.end(who, rewrite);
  }

  kill(who, rewrite) {
    if (!rewrite) return;
    this.do([who, 'kill']);
    if (rewrite.state === 'staged') this.seen.add('discarded');
    this.end(who, rewrite);
  }

  append(who) {
    const [appender, text] = [`appender for ${who}`, `a${this.count++},`];
    this.once(appender, 'WRONLY APPEND');
    this.do([appender, 'write', text]);
    if (this.version.text === '') this.ownHead = false;
    this.version.text += text;
    for (const rewrite of this.rewrites.values()) rewrite.owed += text;
    if (who.endsWith('1') && this.open.delete(appender)) this.do([appender, 'close']);
  }

  poke(_who, _rewrite, operation = 'poke') {
    if (!this.ownHead) return;
    const byte = String.fromCharCode(65 + (this.count++ % 26));
    this.once('poker', 'RDWR');
    this.do(['poker', operation, byte]);
    this.changeInPlace(byte + this.version.text.slice(1));
    for (const rewrite of this.rewrites.values()) {
      if (rewrite.state === 'published') rewrite.own = byte + rewrite.own.slice(1);
    }
    if (this.count % 3 === 0 && this.open.delete('poker')) this.do(['poker', 'close']);
  }

  store() {
    this.seen.add('mapped');
    this.poke(undefined, undefined, 'store');
  }

  /** Opens and maps the file or, if that was done before, sees what is there now and closes. */
  reader(of) {
    const who = `reader for ${of}`;
    const reader = this.readers.get(who);
    if (reader) {
      if (!reader.exposed && reader.version !== this.version) this.seen.add('kept old bytes');
      this.do([who, 'read'], reader.exposed ? undefined : reader.version.text);
      if (!reader.exposed) this.do([who, 'look'], reader.mapped);
      for (const operation of ['unmap', 'close']) this.do([who, operation]);
      this.readers.delete(who);
    } else if (this.version.text !== '' && this.rewrites.size === 0) {
      this.do([who, 'open', 'RDONLY']);
      this.do([who, 'map']);
      this.readers.set(who, { version: this.version, mapped: this.version.text });
    }
  }

  cat() {
    const staged = [...this.rewrites.values()].filter(({ state }) => state === 'staged');
    const [{ begun, size } = {}] = staged;
    const asItStood = staged.length === 1 && begun === this.version ? begun.text.slice(0, size) : undefined;
    this.do(['observer', 'cat'], staged.length === 0 ? this.version.text : asItStood);
  }
}

export function plan(wishes, seen) {
  const model = new Model(seen);
  for (const [wish, number] of [...wishes, ['close', 0], ['close', 1], ['reader', 0], ['reader', 1], ['cat', 0]]) {
    const who = `rewriter ${number}`;
    const before = model.steps.length;
    model[wish](who, model.rewrites.get(who));
    // Every other look is left out, so that the next step can also race a commit.
    if (model.steps.length > before && number === 0) model.do(['observer', 'disk'], model.version.text);
  }
  return model.steps;
}
