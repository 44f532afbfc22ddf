/**
 * The kernel writes a mapped page back whole. If the file was meanwhile changed through another of
 * its inodes, the stale part of the page would erase that. So for such pages this remembers what the
 * kernel was given, and only the bytes that a program has changed since are written.
 */
import { pageSize } from '../../sys/libc.js';
import { RootMap } from '../../vfs/checkpoint.js';

/** The smallest page. Records count in these, so one of the kernel's pages may take several. */
const PAGE = 4096;
const ZEROS = Buffer.alloc(PAGE);

/** What the kernel has in a page, from the byte `from` on. */
export class ShadowPage {
  constructor(
    private readonly shadow: PageShadow,
    private readonly page: number,
    readonly from: number,
    readonly bytes: Buffer,
  ) {}

  toRecord() {
    return ['shadow page', this.shadow, this.page, this.from, this.bytes === ZEROS ? undefined : this.bytes] as const;
  }
}

export class PageShadow {
  private readonly pages = new RootMap<number, ShadowPage>();

  /** `whole` is for an inode on which writes pass the page cache by, so that any byte of it can be stale. */
  constructor(
    private readonly whole: boolean,
    private readonly kernelPage = pageSize(),
  ) {}

  toRecord() {
    return ['shadow', this.whole] as const;
  }

  set(page: number, from: number, bytes: Buffer = ZEROS): ShadowPage {
    const known = new ShadowPage(this, page, from, bytes);
    this.pages.set(page, known);
    return known;
  }

  end(): void {
    for (const page of this.pages.keys()) this.pages.delete(page);
  }

  /** The kernel has `size` bytes afresh, of which those beyond `data` are zeros. */
  filled(offset: number, size: number, data: Buffer): void {
    for (let at = 0; at < size; at += PAGE) {
      const page = (offset + at) / PAGE;
      if (this.whole) this.set(page, 0, Buffer.concat([data.subarray(at, at + PAGE)], PAGE));
      else this.pages.delete(page);
    }
  }

  /** The file grew from `offset` through another inode. If the kernel has that page, it has zeros there. */
  appended(offset: number): void {
    const end = offset - (offset % this.kernelPage) + this.kernelPage;
    for (let page = Math.floor(offset / PAGE); page * PAGE < end; page++)
      if (!this.pages.has(page)) this.set(page, Math.max(offset - page * PAGE, 0));
  }

  /** The runs of a write-back that are to be written. It starts at a page. */
  changes(offset: number, data: Buffer): [start: number, end: number][] {
    const runs: [number, number][] = [];
    const add = (start: number, end: number) => {
      const last = runs.at(-1);
      if (last?.[1] === start) last[1] = end;
      else if (end > start) runs.push([start, end]);
    };
    for (let at = 0; at < data.length; at += PAGE) {
      const [page, now] = [(offset + at) / PAGE, data.subarray(at, at + PAGE)];
      const { from = PAGE, bytes } = this.pages.get(page) ?? {};
      add(at, at + Math.min(from, now.length));
      if (!bytes) continue;
      for (let byte = from; byte < now.length; byte++) if (now[byte] !== bytes[byte]) add(at + byte, at + byte + 1);
      this.set(page, from, Buffer.concat([now, bytes.subarray(now.length)]));
    }
    return runs;
  }
}
