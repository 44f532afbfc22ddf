/** Kernel passthrough: giving the kernel a source file as a backing file, which it then reads and writes by itself. */
import type { Identity } from '../../sys/disk.js';
import type { FuseDevice } from '../../sys/linux/fuse-device.js';
import { withinLimitsOf } from '../../sys/linux/identity.js';
import { routes } from '../../sys/routes.js';
import { codeOf, messageOf } from '../../vfs/errors.js';

export class Backing {
  /** Why it is off for the whole mount. */
  off?: string = 'the mount is starting';
  /** The kernel gives out ids in order. */
  lastId = 0;
  /** Why the last file was refused. Others may lie on a different filesystem, so they are still tried. */
  private refused?: string;

  constructor(private readonly device: Pick<FuseDevice, 'openBacking' | 'closeBacking'>) {}

  get whyNot(): string | undefined {
    return this.off ?? this.refused;
  }

  /** The kernel checks the right to register one before it looks at the descriptor, so -1 is a safe probe. */
  enable(): void {
    this.off = undefined;
    try {
      this.device.openBacking(-1);
    } catch (error) {
      if (codeOf(error) !== 'EBADF') this.off = 'it needs CAP_SYS_ADMIN';
    }
  }

  /**
   * Gives the id for OPEN's reply, or 0 when the file must be served the ordinary way. The kernel will
   * write with the credentials that this thread has now, whoever the writer is.
   */
  register(fd: number | undefined, opener: Identity): number {
    if (this.off || fd === undefined || routes.get(fd)?.mayBeReopened) return 0;
    try {
      const id = withinLimitsOf(opener, () => this.device.openBacking(fd));
      this.refused = undefined;
      return (this.lastId = id);
    } catch (error) {
      this.refused =
        codeOf(error) === 'ELOOP' ? 'the source is on a stacked filesystem' : `the kernel refused: ${messageOf(error)}`;
      return 0;
    }
  }

  unregister(id: number): void {
    if (id !== 0) this.device.closeBacking(id);
  }
}
