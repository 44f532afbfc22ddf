// A QEMU guest with one processor, in software emulation and with no network. build.sh makes its parts.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import os from 'node:os';
import path from 'node:path';
import readline from 'node:readline';
import { fileURLToPath } from 'node:url';
import { eventually } from '../support/run.js';

const IMAGES = process.env.VM_IMAGES ?? fileURLToPath(new URL('images', import.meta.url));
const PATIENCE_MS = 15 * 60_000;

const MACHINES = {
  amd64: {
    qemu: ['qemu-system-x86_64', '-machine', 'pc', '-cpu', 'Nehalem'],
    console: 'ttyS0',
  },
  arm64: {
    qemu: ['qemu-system-aarch64', '-machine', 'virt', '-cpu', 'max,pauth=off,sve=off,sme=off'],
    console: 'ttyAMA0',
  },
};

/** Runs a program of the host, and gives its output. */
export const host = (program, ...args) =>
  execFileSync(program, args, {
    encoding: 'utf8',
    stdio: 'pipe',
    env: { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` },
  });

/** The disks and the guests of one test file. */
export class Machine {
  dir = fs.mkdtempSync(path.join(os.tmpdir(), 'livefs-vm-'));
  guest;

  constructor(t, arch = 'amd64') {
    t.setTimeout(0);
    this.arch = arch;
    this.root = this.overlay('root', `${IMAGES}/root-${arch}.img`);
    // The checkout as it is now, whatever becomes of it while the test runs.
    host(fileURLToPath(new URL('build.sh', import.meta.url)), 'checkout', `${this.dir}/checkout.img`);
    t.teardown(async () => {
      await this.guest?.cut();
      fs.rmSync(this.dir, { recursive: true });
    });
  }

  /** An empty filesystem, made by a command that takes the file last. */
  disk(name, ...format) {
    const file = `${this.dir}/${name}.img`;
    host('truncate', '-s', '512M', file);
    host(...format, file);
    return file;
  }

  /** A disk that starts out as `base`, and leaves that as it is. */
  overlay(name, base) {
    const file = `${this.dir}/${name}.qcow2`;
    host('qemu-img', 'create', '-f', 'qcow2', '-F', 'raw', '-b', base, file);
    return file;
  }

  /** `disks` are /dev/vdd and those after it. With a `snapshot` from `save`, the guest goes on from there. */
  async boot({ systemd = false, access = 'rw', modules = [], disks = [], memory = 1536, snapshot } = {}) {
    const { qemu, console } = MACHINES[this.arch];
    const drive = (file, readOnly) => {
      const format = file.endsWith('.qcow2') ? 'qcow2' : 'raw';
      // The host need not sync its own files.
      const cache = file.startsWith('nbd') ? 'writeback' : 'unsafe';
      return ['-drive', `file=${file},if=virtio,format=${format},cache=${cache},readonly=${readOnly ? 'on' : 'off'}`];
    };
    const commands = '/opt/livefs/test/vm/commands.sh';
    const line = [
      // With `norandmaps`, QEMU translates a program once, and not for each process.
      `console=${console} quiet panic=-1 norandmaps tsc=reliable mitigations=off cryptomgr.notests init_on_alloc=0`,
      `access=${access} modules=${modules.join()} next=${systemd ? '/sbin/init' : commands}`,
      systemd ? 'systemd.show_status=1 systemd.log_color=0' : '',
    ];
    this.guest = new Guest(this.dir, [
      ...qemu,
      ...['-nodefaults', '-no-reboot', '-display', 'none', '-nic', 'none', '-smp', '1', '-m', String(memory)],
      // The clock counts instructions while the guest works, so its timeouts do not depend on how fast the host is.
      ...['-accel', 'tcg', '-icount', 'shift=0'],
      ...['-kernel', `${IMAGES}/kernel-${this.arch}/kernel`, '-initrd', `${IMAGES}/kernel-${this.arch}/initrd`],
      ...['-append', line.join(' '), '-serial', `file:${this.dir}/console`],
      ...['-chardev', 'stdio,id=port,signal=off', '-device', 'virtio-serial', '-device', 'virtserialport,chardev=port'],
      ...['-monitor', `unix:${this.dir}/monitor,server=on,wait=off`],
      ...drive(this.root, access === 'ro'),
      ...drive(`${this.dir}/checkout.img`, true),
      ...drive(`${IMAGES}/modules-${this.arch}.img`, true),
      ...disks.flatMap((file) => drive(file, false)),
      ...(snapshot ? ['-incoming', `exec:cat ${snapshot}`] : []),
    ]);
    if (snapshot) await this.guest.monitor('info status', /running/);
    else await this.guest.outcome();
    return this.guest;
  }
}

class Guest {
  constructor(dir, [program, ...args]) {
    this.dir = dir;
    fs.rmSync(`${dir}/monitor`, { force: true });
    this.qemu = spawn(program, args, { stdio: ['pipe', 'pipe', 'inherit'] });
    this.qemu.stdin.on('error', () => {});
    this.ended = once(this.qemu, 'close');
    this.lines = readline.createInterface(this.qemu.stdout)[Symbol.asyncIterator]();
  }

  get console() {
    return fs.readFileSync(`${this.dir}/console`, 'utf8');
  }

  send(line) {
    this.qemu.stdin.write(`${line}\n`);
  }

  /** The next line from the guest, or undefined once it has ended. One that stays silent is ended. */
  async receive() {
    const timer = setTimeout(() => this.cut(), PATIENCE_MS);
    return (await this.lines.next().finally(() => clearTimeout(timer))).value;
  }

  async outcome(show) {
    for (const lines = []; ;) {
      const line = await this.receive();
      if (line === undefined)
        throw new Error(`the guest has ended:\n${lines.join('\n')}\n${this.console.slice(-4000)}`);
      if (line.startsWith('@status ')) return { status: Number(line.slice(8)), output: lines.join('\n').trimEnd() };
      lines.push(line);
      show?.(line);
    }
  }

  start(script) {
    this.send(Buffer.from(script).toString('base64'));
  }

  /** Runs a script that may fail. Its output has stdout and stderr, without the last newline. */
  try(script) {
    this.start(script);
    return this.outcome();
  }

  /** Runs a script that must succeed, and gives its output. */
  async sh(script) {
    const { status, output } = await this.try(script);
    if (status !== 0) throw new Error(`${status} from ${script}\n${output}`);
    return output;
  }

  /** Runs a test file in the guest. Its lines show as they come, since it can take a quarter of an hour. */
  async passes(t, file, only = '') {
    this.start(`cd /opt/livefs; TAP_TIMEOUT=0 ${only && `TAP_GREP='${only}'`} node ${file} 2>&1 | cat >&3`);
    t.equal((await this.outcome((line) => t.comment(line))).status, 0);
  }

  /** Repeats a command of QEMU's monitor until it has the answer. */
  async monitor(command, answer, first = '') {
    // The socket has its name a moment before QEMU listens on it.
    const socket = await eventually(() => {
      const trying = net.connect(`${this.dir}/monitor`);
      return once(trying, 'connect').then(
        () => trying,
        () => undefined,
      );
    });
    let said = '';
    socket.on('data', (text) => (said += text));
    socket.write(`${first}\n`);
    await eventually(
      () => answer.test(said) || void socket.write(`${command}\n`),
      () => `${answer} in ${said.slice(-500)}`,
      PATIENCE_MS,
    );
    socket.destroy();
  }

  /** Ends the guest, and gives a file with its memory. */
  async save(name) {
    const file = `${this.dir}/${name}`;
    const migrate = `migrate_set_parameter max-bandwidth 10G\nmigrate "exec:cat > ${file}"`;
    await this.monitor('info migrate', /status: completed/, migrate);
    await this.cut();
    return file;
  }

  /** A power cut. */
  async cut() {
    this.qemu.kill('SIGKILL');
    await this.ended;
  }
}
