/** What program a caller is running, by the names that people know it by. */
import fs from 'node:fs';
import { basename } from 'node:path';
import type { Identity } from '../disk.js';
import { attempt } from '../errors.js';
import { nameOfThread, processOf } from '../process.js';
import { readOfProcess } from './proc-reads.js';

/** These run whatever their first argument names. */
const RUNNERS = /^(?:python|pypy|ruby|perl|node|nodejs|bun|deno|busybox|toybox|rclone)[\d.]*$/;
const REMEMBERED_MS = 1000;
const LONGEST_COMMAND = 2 << 20;
const LONGEST_NAME = 255;
/** Servers open their sockets first, and the kernel lists those that listen first. */
const [DESCRIPTORS_SEEN, TABLE_SEEN] = [256, 1 << 16];
const LISTEN = '0A';
/** A process that has asked this often will ask again. */
const OFTEN = 32;

const known = new Map<number, RunningProgram>();
/** One such process, with its `comm` kept open: reading that again takes one system call in place of four. */
let frequent: { readonly program: RunningProgram; readonly fd: number; readonly name: Buffer } | undefined;
const nameNow = Buffer.alloc(64);

function forgetAll(): void {
  known.clear();
  if (frequent) fs.closeSync(frequent.fd);
  frequent = undefined;
}

/** The read fails once the process has gone, even if another has its id. */
function frequentProgram(thread: number): RunningProgram | undefined {
  if (frequent?.program.process.pid !== thread) return undefined;
  const { program, fd, name } = frequent;
  const length = attempt(() => fs.readSync(fd, nameNow, 0, nameNow.length, 0)) ?? 0;
  return name.compare(nameNow, 0, length) === 0 && known.get(thread) === program ? program : undefined;
}

function noteFrequent(program: RunningProgram): void {
  const fd = frequent ? undefined : attempt(() => fs.openSync(`/proc/${program.process.pid}/comm`, 'r'));
  if (fd !== undefined) frequent = { program, fd, name: Buffer.from(`${program.command}\n`) };
}

function scriptIn(words: string[]): string {
  for (const [at, word] of words.entries()) {
    const [, module] = /^-[A-Za-z]*?m(.*)/s.exec(word) ?? [];
    if (module !== undefined) return module || (words[at + 1] ?? '');
    if (!word.startsWith('-') && !['-X', '-W'].includes(words[at - 1] ?? '')) return basename(word);
  }
  return '';
}

export class RunningProgram {
  /** The command's name, that of its executable, and for an interpreter that of its script or module. */
  readonly names: string[];
  /** Until this has settled, `names` lacks the script's. */
  pending?: Promise<void>;
  private asked = 0;
  private commandLine?: Promise<string[]>;

  private constructor(
    readonly process: Identity,
    readonly command: string,
  ) {
    this.names = [command, basename(this.link('exe')).replace(/ \(deleted\)$/, '')];
    if (!this.names.some((name) => RUNNERS.test(name))) return;
    this.pending = this.arguments().then((words) => {
      this.names.push(scriptIn(words).slice(0, LONGEST_NAME));
      this.pending = undefined;
    });
  }

  /** The same object for a second, unless the process has become another program. Undefined where it cannot be seen. */
  static of({ uid, gid, pid: thread }: Identity): RunningProgram | undefined {
    const again = frequentProgram(thread);
    if (again) return again;
    const pid = thread && processOf(thread);
    const command = nameOfThread(pid);
    if (command === undefined) return undefined;
    const earlier = known.get(pid);
    if (earlier?.command === command) {
      if (++earlier.asked === OFTEN && pid === thread) noteFrequent(earlier);
      return earlier;
    }
    if (known.size === 0) setTimeout(forgetAll, REMEMBERED_MS).unref();
    const program = new RunningProgram({ uid, gid, pid }, command);
    known.set(pid, program);
    return program;
  }

  workingFolder(): string {
    return this.link('cwd');
  }

  arguments(): Promise<string[]> {
    return (this.commandLine ??= readOfProcess(this.process, 'cmdline', LONGEST_COMMAND).then((text) =>
      text.split('\0').slice(1),
    ));
  }

  /** The inode numbers of its sockets. Those of standard input and output are its parent's business. */
  sockets(): string[] {
    const listing = attempt(() => fs.opendirSync(`/proc/${this.process.pid}/fd`));
    const sockets: string[] = [];
    for (let seen = 0, fd; seen < DESCRIPTORS_SEEN && (fd = attempt(() => listing?.readSync())); seen++) {
      const [, inode] = (Number(fd.name) > 2 && /^socket:\[(\d+)\]$/.exec(this.link(`fd/${fd.name}`))) || [];
      if (inode) sockets.push(inode);
    }
    listing?.closeSync();
    return sockets;
  }

  /** The TCP port on which one of `sockets` listens. */
  async portAmong(sockets: string[]): Promise<number | undefined> {
    for (const table of ['net/tcp', 'net/tcp6'])
      for (let position = 0, text = '', more = true; more;) {
        const chunk = await readOfProcess(this.process, table, TABLE_SEEN, position);
        [position, text] = [position + chunk.length, text.slice(text.lastIndexOf('\n') + 1) + chunk];
        const rows = text
          .split('\n')
          .slice(0, -1)
          .map((line) => line.trim().split(/ +/));
        const own = rows.find((row) => row[3] === LISTEN && sockets.includes(row[9] ?? ''));
        if (own) return parseInt(own[1]?.split(':')[1] ?? '', 16);
        more = chunk !== '' && rows.at(-1)?.[3] === LISTEN && position < TABLE_SEEN;
      }
    return undefined;
  }

  private link(name: string): string {
    return attempt(() => fs.readlinkSync(`/proc/${this.process.pid}/${name}`)) ?? '';
  }
}
