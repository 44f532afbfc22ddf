/**
 * Whether appends follow a file's new content. They do unless there is evidence that nobody raced the job that
 * replaces it, or that carrying them would do harm. docs/appends.md has the same table for users.
 */

/** What is not known counts as false. */
export interface Evidence {
  /** `--append-safe GLOB` names the file. */
  readonly named?: boolean;
  readonly vcsFile?: boolean;
  /** A version-control program is replacing the file. */
  readonly byVcs?: boolean;
  /** The append was made by a child that the job started after its read, and waited for. */
  readonly byChild?: boolean;
  readonly holdsLock?: boolean;
  /** Others hold or await locks on the file, and nobody has lately appended to it. */
  readonly lockFile?: boolean;
  /** The new content is, byte for byte, what a copier read, and a copier is writing it back. */
  readonly exactCopy?: boolean;
  /** The file is cut to where the job's read ended, and nothing was written since. */
  readonly cutToRead?: boolean;
  readonly binary?: boolean;
  readonly lacksRights?: boolean;
  readonly lacksRoom?: boolean;
}

/** The first case that applies gives the reason. */
const CASES: readonly (readonly [applies: (evidence: Evidence) => boolean | undefined, reason: string])[] = [
  [(is) => is.vcsFile && !is.named, "the file is a version-control system's own"],
  [(is) => is.byVcs, 'a version-control program put the file back'],
  [(is) => is.holdsLock, 'the job holds a lock on the file'],
  [(is) => is.lockFile, 'the file is only used for its locks'],
  [(is) => is.byChild, 'the job waited for the child that appended'],
  [(is) => is.exactCopy, 'the job put back an exact copy'],
  [(is) => is.cutToRead, 'the job cut the file to where its read ended'],
  [(is) => is.binary && !is.named, 'the new content is not text'],
  [
    (is) => is.lacksRights,
    'the new file has other names, more readers than the old, or cannot be opened for the appender',
  ],
  [(is) => is.lacksRoom, 'the disk has no room to carry them'],
];

/** Undefined means that they are carried. */
export const reasonNotToCarry = (evidence: Evidence): string | undefined =>
  CASES.find(([applies]) => applies(evidence))?.[1];
