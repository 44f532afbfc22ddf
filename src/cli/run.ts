/** `livefs run`. Only child processes call into the mount, so one that hangs holds up neither the job nor its end. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import os from 'node:os';
import path from 'node:path';
import type { CommandModule } from 'yargs';
import { ATTACH_FILE } from '../attach/protocol.js';
import { isTemporary } from '../publish/naming.js';
import { UsageError } from '../server/options.js';
import { isValidName, JOBS_FOLDER, STATS_FOLDER } from '../stats/paths.js';
import { isInForeground } from '../sys/process.js';
import { codeOf, messageOf } from '../vfs/errors.js';
import { within } from '../vfs/later.js';
import { printable } from '../vfs/names.js';
import { ExitStatus } from './exit-status.js';
import { MOUNTPOINT } from './mounted.js';

const EXAMPLE = 'livefs run /run/stats backup -- tar -czf data.tgz data';
/** How long the mount is waited for, before the job and after it. */
const [START_MS, END_MS] = [1000, 5000];
const FORWARDED = ['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR1', 'SIGUSR2', 'SIGALRM'] as const;
/** Node treats the others in its own way, or would dump core. */
const RAISED_AGAIN = ['SIGHUP', 'SIGINT', 'SIGTERM', 'SIGKILL'];
/** A plain folder has no attach file, and is never written to. */
const APPEND = `
  for stats in "$1/${STATS_FOLDER}" "$1"; do
    [ -e "$stats/self/${ATTACH_FILE}" ] || continue
    exec 3>> "$stats/${JOBS_FOLDER}/$2" && echo && exec cat >&3
  done
  echo "livefs is not mounted on $1" >&2; exit 1`;

/** Holds the job's file open, which is what shows it as running, and appends to it at the end. */
class JobReport {
  readonly opened: Promise<unknown>;
  private readonly child;
  private readonly failure: Promise<string | undefined>;

  constructor(mountpoint: string, name: string) {
    // In a session of its own, it outlasts a signal to the job's whole group.
    const child = (this.child = spawn('/bin/sh', ['-c', APPEND, 'livefs', mountpoint, name], {
      cwd: '/',
      detached: true,
    }));
    let complaint = '';
    child.stdin.on('error', () => undefined);
    child.stderr.on('data', (text: Buffer) => (complaint += text.toString()));
    this.failure = once(child, 'close').then(
      ([status]) => (status === 0 ? undefined : complaint.trim() || 'it failed'),
      messageOf,
    );
    this.opened = Promise.race([once(child.stdout, 'data'), this.failure]);
  }

  /** Gives what went wrong. */
  async finish(text: string, deadline: number): Promise<string | undefined> {
    this.child.stdin.end(text);
    return within(
      deadline - performance.now(),
      this.failure,
      () => (this.child.kill('SIGKILL'), 'the mount does not answer'),
    );
  }
}

interface Ending {
  readonly status: number;
  readonly signal?: NodeJS.Signals;
  readonly problem?: string;
}

async function runJob(command: string, args: string[]): Promise<Ending> {
  // A terminal sends its signals to the job itself.
  const forward = (signal: NodeJS.Signals) => {
    if (!['SIGINT', 'SIGQUIT'].includes(signal) || !isInForeground()) child?.kill(signal);
  };
  for (const signal of FORWARDED) process.on(signal, forward);
  let child: ReturnType<typeof spawn> | undefined;
  try {
    child = spawn(command, args, { stdio: 'inherit' });
    const [status, signal] = (await once(child, 'exit')) as [number, NodeJS.Signals | null];
    return signal ? { status: 128 + os.constants.signals[signal], signal } : { status };
  } catch (error) {
    const problem = `cannot run ${command} (${codeOf(error) ?? messageOf(error)})`;
    return { status: codeOf(error) === 'ENOENT' ? 127 : 126, problem };
  }
}

function resultOf(status: number, ms: number): string {
  const now = Date.now() / 1000;
  const result = `last_exit_code ${status}\nlast_duration_seconds ${Math.round(ms) / 1000}\nlast_run_timestamp_seconds ${now}\n`;
  return status === 0 ? `${result}last_success_timestamp_seconds ${now}\n` : result;
}

async function run(mountpoint: string, name: string, command: string, args: string[]): Promise<never> {
  const report = new JobReport(mountpoint, name);
  await within(START_MS, report.opened, () => undefined);
  const began = performance.now();
  const { status, signal, problem } = await runJob(command, args);
  const [result, deadline] = [resultOf(status, performance.now() - began), performance.now() + END_MS];
  let failure = await report.finish(result, deadline);
  // The mount may have come, or come back, since the job began.
  if (failure && performance.now() < deadline) failure = await new JobReport(mountpoint, name).finish(result, deadline);
  if (failure) console.error(`livefs: the result of ${printable(`${name} is not published: ${failure}`)}`);
  if (problem) throw new ExitStatus(status, problem);
  if (signal && RAISED_AGAIN.includes(signal)) process.removeAllListeners(signal).kill(process.pid, signal);
  process.exit(status);
}

export const runCommand: CommandModule<object, { mountpoint: string; name: string }> = {
  command: 'run <mountpoint> <name>',
  describe: 'run a job, and publish how it went',
  builder: (parser) =>
    parser
      .strict(false)
      .usage('$0 run <mountpoint> <name> -- <command...>')
      .positional('mountpoint', MOUNTPOINT)
      .positional('name', { type: 'string', demandOption: true, describe: 'the label of its livefs_job_* series' })
      .example(EXAMPLE, ''),
  async handler({ mountpoint, name, _: words, '--': rest }) {
    const [command, ...args] = (rest as string[] | undefined) ?? [];
    if (!command || words.length > 1) throw new UsageError(`name the command after --, as in: ${EXAMPLE}`);
    if (!isValidName(name) || isTemporary(name))
      throw new UsageError("a job's name is a file name that neither starts with a dot nor ends in .tmp or ~");
    await run(path.resolve(mountpoint), name, command, args);
  },
};
