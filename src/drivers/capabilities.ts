/** Every way in which drivers differ. A test holds the table in docs/drivers.md to this list. */
export const CAPABILITIES = {
  'allow-other': '`--allow-other`, with each caller’s own rights',
  protect: '`livefs protect`: mounting over the source itself',
  restart: '`--restart` and `livefs reload`: a new server takes over the mount',
  'share-modes': '`--share` and `f@share/SET`',
  'share-wait': '`--share-wait`',
  rewrites: 'staged, append-safe rewrites, line edits and `@drain`',
  'caller-pid': 'a killed writer leaves the old content; `self/` names processes',
  'source-locks': '`flock` and `fcntl` locks meet those on the source, show in `self/locks`, and can be mandatory',
  'own-inodes': '`fstat` and `sendfile` give the version that a descriptor has open',
  'inode-numbers':
    'inode numbers tell files apart: hard links share one, and a rewrite gets a new one (`rsync -H`, `tail -F`, `grep x f > f`)',
  'shared-mmap': '`mmap` with `MAP_SHARED`, which SQLite’s WAL mode needs',
  interrupts: 'a signal ends any wait at once',
  poll: '`poll()` wakes on a change',
  'exact-times': 'times are set to the nanosecond',
  'single-times': 'atime or mtime can be set alone (`touch -m`)',
  'byte-names': 'names that are not UTF-8',
  holes: '`fallocate`, `SEEK_HOLE` and `SEEK_DATA`',
  'kernel-passthrough': 'the kernel reads and writes source files by itself',
} as const;

export type Capability = keyof typeof CAPABILITIES;

export const ALL_CAPABILITIES = Object.keys(CAPABILITIES) as Capability[];
