/** Who is shown the names that livefs makes up under a source. To anyone else they are missing, as in a plain folder. */
import { constants } from 'node:fs';
import { resumable } from '../sys/guard/section.js';
import { currentCall, type CurrentCall } from '../sys/linux/current-call.js';
import { RunningProgram } from '../sys/linux/running-program.js';
import type { Activity, Actor } from '../vfs/activity.js';
import { Refusal, type ErrorCode } from '../vfs/errors.js';
import { writes } from '../vfs/flags.js';
import { GlobRules } from '../vfs/globs.js';
import { after, within } from '../vfs/later.js';
import { printable, splitPath, toName } from '../vfs/names.js';
import type { Caller, Later } from '../vfs/types.js';
import { COPIERS, SERVERS } from './programs.js';

const { O_CREAT, O_EXCL } = constants;
/** A process can keep us from reading its memory, and its lookup holds a folder's lock. */
const PATIENCE_MS = 5000;
const MOST_NAMED = 10_000;
/** `livefs undo` and its kin work through views, and give themselves such titles. */
const OWN_COMMANDS = 'livefs ';
const ADDRESSED = ['@line', '@row', '@part', '@table', '@time', '@share'];

export interface VisibilitySettings {
  readonly views: boolean;
  readonly viewsFor: readonly string[];
}

/** The name of a view, such as `f@line`, and its path. */
export interface Asked {
  readonly name: string;
  readonly path: () => string;
  /** False where the kernel remembers the name, which it does not for a call that makes one. */
  readonly fresh: boolean;
}

const isCopier = (program?: RunningProgram) => program?.names.some((name) => COPIERS.has(name)) ?? false;
const suffixOf = (name: string) => name.slice(name.lastIndexOf('@'));

/** Whether its user has typed such a view, and not just a tree that has the name. */
async function wasGiven(program: RunningProgram, suffix: string): Promise<boolean> {
  const follows = ADDRESSED.includes(suffix) ? /^\/[^.]/ : /^(?:\/|$)/;
  const typed = (word: string) => word.split(suffix).some((rest, at) => at > 0 && follows.test(rest));
  return (await program.arguments()).some(typed);
}

/** False where the caller is about to make a real thing of that name, or is finding out whether it has to. */
function meansView(name: string, program: RunningProgram, call?: CurrentCall): Later<boolean> {
  const [flags, suffix, copies] = [call?.flags ?? 0, suffixOf(name), isCopier(program)];
  if (flags & O_CREAT && flags & O_EXCL) return false;
  // A rewrite is the one view that is itself opened for writing.
  const creates = writes(flags) && (copies || (flags & O_CREAT && suffix !== '@rewrite'));
  if (!creates && !copies) return true;
  return after(call?.path() ?? '', (path) => {
    if (creates && splitPath(path)[1] === name) return false;
    const bySymlink = path !== '' && !path.includes(suffix);
    return !copies || bySymlink || wasGiven(program, suffix);
  });
}

/** Gives the verdict once all the program's names are known, and no if that takes too long. */
const judge = (program: RunningProgram | undefined, verdict: () => Later<boolean>) =>
  within(PATIENCE_MS, after(program?.pending, verdict), () => false);

export class Visibility {
  private readonly rules: GlobRules<boolean>;
  private readonly verdicts = new WeakMap<RunningProgram, boolean | undefined>();
  private readonly examined = new WeakSet<RunningProgram>();
  private readonly named = new Set<string>();

  constructor(
    private readonly settings: VisibilitySettings,
    private readonly activity: Activity,
  ) {
    this.rules = GlobRules.switches([...SERVERS.map((name) => `!${name}`), ...settings.viewsFor]);
  }

  showsStats(path: string, caller: Caller): Later<boolean> {
    const program = RunningProgram.of(caller);
    return judge(program, () => this.ruleFor(program, () => path) ?? true);
  }

  /** Gives what `find` finds, if the caller is to see it. */
  lookUp<T>(asked: Asked, caller: Caller, find: () => Later<T | undefined>): Later<T | undefined> {
    const program = RunningProgram.of(caller);
    return after(this.showsView(asked, program, caller), (shown) =>
      after(shown ? (resumable(find, caller) as Later<T | undefined>) : undefined, (found) =>
        after(found && program && this.noteUse(asked.path, program, caller), () => found),
      ),
    );
  }

  private showsView(asked: Asked, program: RunningProgram | undefined, caller: Caller): Later<boolean> {
    return judge(program, () => {
      if (program?.command.startsWith(OWN_COMMANDS)) return true;
      if (!(this.ruleFor(program, asked.path) ?? this.settings.views)) return false;
      if (!program || !(asked.fresh || isCopier(program))) return true;
      if (!asked.fresh && program.workingFolder().endsWith(`/${asked.name}`)) return true;
      // A later server also looks names up for callers that are not making a call.
      const call = caller.unique === undefined ? undefined : currentCall(caller);
      return after(call, (known) => meansView(asked.name, program, known));
    });
  }

  /** Tells of a program that may be handing views to the network. */
  private noteUse(path: () => string, program: RunningProgram, caller: Caller): Later<void> {
    if (this.examined.has(program) || this.ruleFor(program, path) !== undefined) return undefined;
    this.examined.add(program);
    const who = `pid ${program.process.pid} (${printable(program.command)})`;
    const sockets = this.named.has(who) ? [] : program.sockets();
    if (sockets.length === 0) return undefined;
    return after(
      within(PATIENCE_MS, program.portAmong(sockets), () => undefined),
      (port) => {
        if (port === undefined) return;
        const cure = "if it takes paths from the network, mount with --no-views, or with --views-for '!PROGRAM'";
        this.once(who, caller, 'EPERM', path(), `${who} listens on port ${port} and was given a view; ${cure}`);
      },
    );
  }

  /** For every change through a view. */
  checkEditor(path: string, caller: Caller): void {
    const program = RunningProgram.of(caller);
    if (!program || !isCopier(program)) return;
    const reason = `${printable(program.command)} copies files, and never edits through a view; use cat and >`;
    throw new Refusal('EACCES', path, reason);
  }

  private ruleFor(program: RunningProgram | undefined, path: () => string): boolean | undefined {
    if (!program) return undefined;
    if (this.verdicts.has(program)) return this.verdicts.get(program);
    const names = program.names.filter(Boolean).map(toName);
    const verdict = this.rules.findAny(names);
    this.verdicts.set(program, verdict);
    const name = verdict === false && names.findLast((each) => this.rules.find(each) === false);
    if (name) {
      const reason = `views and the stats tree are hidden from ${printable(name)}; --views-for shows them to a program`;
      this.once(name, program.process, 'ENOENT', path(), reason);
    }
    return verdict;
  }

  private once(key: string, actor: Actor, code: ErrorCode, path: string, reason: string): void {
    if (this.named.has(key)) return;
    if (this.named.size >= MOST_NAMED) this.named.clear();
    this.named.add(key);
    this.activity.failed(new Refusal(code, path, reason), actor);
    this.activity.log.warn(reason);
  }
}
