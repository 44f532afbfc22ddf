import { EVERYTHING, shareUnder, type ShareMode } from '../sharing/modes.js';
import type { Inode } from '../source/inode.js';
import { GlobRules } from '../vfs/globs.js';

export interface RuleSettings {
  readonly share: readonly (readonly [string, ShareMode])[];
  readonly shareWait: number;
  readonly mandatoryLocks: readonly string[];
  /** Whether a truncating open is staged. The last match wins, and with none it is. */
  readonly staging: readonly (readonly [glob: string, staged: boolean])[];
  readonly readOnly: boolean;
}

export const IN_PLACE_BY_DEFAULT = ['*.log', '*.out', '*.pid', '*.lock'];

/** The mount's options, as they apply to one file. A file with several names obeys the rules of each. */
export class Rules {
  readonly shareWait: number;
  readonly readOnly: boolean;
  private readonly share: GlobRules<ShareMode>;
  private readonly mandatory: GlobRules<boolean>;
  private readonly staging: GlobRules<boolean>;

  constructor(
    settings: RuleSettings,
    /** What the driver lets features rely on. */
    readonly driver: { readonly rewrites: boolean; readonly shareModes: boolean },
  ) {
    this.shareWait = settings.shareWait;
    this.readOnly = settings.readOnly;
    this.share = new GlobRules(settings.share);
    this.mandatory = GlobRules.switches(settings.mandatoryLocks);
    this.staging = new GlobRules([...IN_PLACE_BY_DEFAULT.map((glob) => [glob, false] as const), ...settings.staging]);
  }

  shareFor(inode: Inode, access: number): number {
    if (this.share.empty) return EVERYTHING;
    return shareUnder(
      inode.paths().map((path) => this.share.find(path) ?? 'open'),
      access,
    );
  }

  hasMandatoryLocks(inode: Inode): boolean {
    return !this.mandatory.empty && inode.paths().some((path) => this.mandatory.find(path));
  }

  /** The kernel does not say by which name a file is opened. Unless one is atomic, the name last looked up decides. */
  isStaged(inode: Inode): boolean {
    const rules = inode.paths().map((path) => this.staging.find(path));
    return this.driver.rewrites && (rules[0] !== false || rules.includes(true));
  }
}
