import { mounted } from './mount.js';

export const IN_PLACE = ['--in-place', '*'];

/** Adds to a workspace the questions that tests of history ask. */
export function askingHistory(w) {
  return Object.assign(w, {
    /** The contents of a file's versions, the newest first. */
    versions: (file) =>
      w.py(`
        folder = ${JSON.stringify(`${file}@history`)}
        out([read(f'{folder}/{name}') for name in sorted(os.listdir(folder), key=int)])`),
    index: async (file) => JSON.parse(await w.sh(`cat '${file}@history/index.json'`)),
    /** The files of the store that hold versions. */
    stored: async () =>
      (await w.sh('cd "$SRC/.livefs/history"; find . -type f', { cwd: w.dir })).split('\n').filter(Boolean).sort(),
    storeBytes: async () => parseInt(await w.sh('du -sB1 "$SRC/.livefs/history/1/files" 2> /dev/null || true')),
  });
}

export const withHistory = async (t, { size = '100M', args = [], ...options } = {}) =>
  askingHistory(await mounted(t, { ...options, args: ['--history', size, ...args] }));

/** Puts the source on a disk of its own, of this size. */
export const smallDisk = (size) => (w) => w.sh(`mount -t tmpfs -o size=${size} tmpfs "$SRC"`);

/** Shell text that leaves `text` as the output of a rewrite whose writer is killed. */
export const killedWriting = (file, text) =>
  `{ sh -c 'exec > "$0"; ${text}; kill -9 $$' ${file} || true; } 2> /dev/null`;

export const protectedFolder = async (t, options) => askingHistory(await mounted(t, { ...options, protect: true }));

/** Shell text: `mark` gives a time that lies well between two changes, and `state` all that an undo must bring back. */
export const SHELL = `
  mark() { sleep 0.02; date +@%s.%N; sleep 0.02; }
  state() {
    find "$1" -printf '%p %y %m %U:%G %n %l %T@\\n' | sort
    find "$1" -type f -exec md5sum {} + | sort; find "$1" | sort | xargs -d '\\n' getfattr -hdm - 2> /dev/null
  }
`;
