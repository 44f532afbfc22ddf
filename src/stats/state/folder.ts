/** The folder of `--state`. It is opened once, before the mount, which may then come to lie over its path. */
import fs, { constants } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { asNamed } from '../../sys/covered.js';
import { tryFlock } from '../../sys/io.js';
import { codeOf } from '../../vfs/errors.js';
import { Damage, decode, type Contents } from './format.js';

const { O_RDONLY, O_DIRECTORY, O_NOFOLLOW, O_WRONLY, O_CREAT, O_EXCL } = constants;
const FILE = 'state';
const NEXT = 'state.new';
/** A server that has just been unmounted from outside may still be writing. */
const LOCK_WAIT_MS = 3000;

export class StateFolder {
  private constructor(
    readonly fd: number,
    private readonly path: string,
  ) {}

  static async open(path: string): Promise<StateFolder> {
    fs.mkdirSync(path, { recursive: true, mode: 0o700 });
    const fd = fs.openSync(path, O_RDONLY | O_DIRECTORY);
    for (const deadline = Date.now() + LOCK_WAIT_MS; !tryFlock(fd, 'write'); await sleep(20)) {
      if (Date.now() < deadline) continue;
      fs.closeSync(fd);
      throw new Error('another mount is using it');
    }
    return new StateFolder(fd, path);
  }

  /** A damaged file is set aside. `damage` then says where, and why. */
  read(log: Logger): Contents & { damage?: string } {
    const nothing = { items: new Map(), requests: [], torn: 0 };
    try {
      const fd = fs.openSync(this.at(FILE), O_RDONLY | O_NOFOLLOW);
      try {
        return decode(fs.readFileSync(fd));
      } finally {
        fs.closeSync(fd);
      }
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return nothing;
      if (!(error instanceof Damage)) throw error;
      const aside = `${FILE}.damaged-${new Date().toISOString().replaceAll(':', '')}`;
      fs.renameSync(this.at(FILE), this.at(aside));
      const damage = `the state is damaged (${error.message}), so none of it is used; it is kept as ${aside} in the state folder`;
      log.error({ state: asNamed(this.path) }, damage);
      return { ...nothing, damage };
    }
  }

  /** Opens the file that `read` has read, without its last `torn` bytes. */
  reopen(torn: number): [fd: number, size: number] {
    const fd = fs.openSync(this.at(FILE), O_WRONLY | O_NOFOLLOW);
    const size = fs.fstatSync(fd).size - torn;
    fs.ftruncateSync(fd, size);
    return [fd, size];
  }

  beginNext(): number {
    this.discardNext();
    return fs.openSync(this.at(NEXT), O_WRONLY | O_CREAT | O_EXCL, 0o600);
  }

  adoptNext(): void {
    fs.renameSync(this.at(NEXT), this.at(FILE));
  }

  discardNext(): void {
    fs.rmSync(this.at(NEXT), { force: true });
  }

  close(): void {
    fs.closeSync(this.fd);
  }

  private at(name: string): string {
    return `${process.platform === 'linux' ? `/proc/self/fd/${this.fd}` : this.path}/${name}`;
  }
}
