/** The options of mount(8) that the kernel applies by itself, and so has to be given when the mount is made. */

/** Linux's MS_ bits. */
const BITS = new Map([
  ['noexec', 8],
  ['nosymfollow', 256],
  ['noatime', 1024],
]);
const NAME = 'fsname=';
/** fuse-native has 1024 bytes for all options, and escaping may double a name. */
const LONGEST_LIBFUSE_NAME = 400;

export const MOUNT_FLAGS = [...BITS.keys()];

export function parseMountFlag(given: unknown): string {
  if (typeof given === 'string' && (BITS.has(given) || /^fsname=[^\0]+$/.test(given))) return given;
  throw new Error(`expected one of ${MOUNT_FLAGS.join(', ')}, ${NAME}NAME`);
}

export class MountFlags {
  /** As fusermount and libfuse take them. */
  readonly words: string[];
  /** What the mount table is to show as the device. `mount -a` knows by it that a line is mounted. */
  readonly name?: string;

  constructor(given: readonly string[]) {
    this.words = given.filter((flag) => BITS.has(flag));
    this.name = given.findLast((flag) => flag.startsWith(NAME))?.slice(NAME.length);
  }

  /** As mount(2) takes them. */
  get bits(): number {
    return this.words.reduce((bits, word) => bits | (BITS.get(word) ?? 0), 0);
  }

  /** On macOS the name is all that tells a livefs mount from others, so it stays. */
  get forLibfuse(): string[] {
    const { name = 'livefs' } = this;
    const usable = process.platform === 'linux' && Buffer.byteLength(name) <= LONGEST_LIBFUSE_NAME;
    return [`${NAME}${usable ? name.replace(/[\\,]/g, '\\$&') : 'livefs'}`, ...this.words];
  }
}
