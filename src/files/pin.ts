import { constants } from 'node:fs';
import { closeSoon } from '../sys/io.js';
import { attempt } from '../vfs/errors.js';
import type { Descriptor, FileListener } from './listener.js';
import type { LiveFile } from './live-file.js';

/** Keeps a file within reach of a caller who has found it and is about to open it, even if its name goes meanwhile. */
export class Pin implements FileListener {
  base?: Descriptor;

  constructor(private readonly file: LiveFile) {
    file.hold();
    file.listeners.add(this);
  }

  losingName(): void {
    const fd = this.base?.current ? undefined : attempt(() => this.file.open(constants.O_RDONLY));
    if (fd === undefined) return;
    if (this.base) closeSoon(this.base.fd);
    this.base = { fd, current: true };
  }

  release(): void {
    this.file.listeners.delete(this);
    if (this.base) closeSoon(this.base.fd);
    this.file.letGo();
  }
}
