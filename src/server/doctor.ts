/** Can this host mount? Each check that fails names its cure. */
import fs from 'node:fs';
import os from 'node:os';
import { macFuse } from '../sys/macfuse.js';
import { findFusermount } from '../sys/mounts.js';
import { attempt } from '../vfs/errors.js';

export interface Check {
  readonly name: string;
  readonly ok: boolean;
  readonly found: string;
  readonly cure: string;
  /** livefs mounts without it. */
  readonly optional?: boolean;
}

/** The versions of Node that fuse-napi is built for. */
const NAPI_NODES = [22, 24, 26];

function atLeast(version: string, ...least: number[]): boolean {
  const parts = version.split('.').map((part) => parseInt(part, 10) || 0);
  return (least.map((part, at) => (parts[at] ?? 0) - part).find((lead) => lead !== 0) ?? 0) >= 0;
}

function linuxChecks(): Check[] {
  const root = process.geteuid?.() === 0;
  const device = fs.existsSync('/dev/fuse');
  const usable = attempt(() => (fs.closeSync(fs.openSync('/dev/fuse', 'r+')), true)) ?? false;
  const helper = findFusermount();
  const capabilities = /CapEff:\s*(\w+)/.exec(attempt(() => fs.readFileSync('/proc/self/status', 'utf8')) ?? '')?.[1];
  const admin = ((BigInt(`0x${capabilities ?? 0}`) >> 21n) & 1n) === 1n;
  const checks: Check[] = [
    { name: 'Linux', ok: atLeast(os.release(), 5, 4), found: os.release(), cure: 'upgrade to Linux 5.4 or later' },
    {
      name: '/proc',
      ok: capabilities !== undefined,
      found: capabilities ? 'mounted' : 'missing',
      cure: 'run mount -t proc proc /proc',
    },
    {
      name: '/dev/fuse',
      ok: usable,
      found: usable ? 'can be opened' : device ? 'cannot be opened' : 'missing',
      cure: device
        ? 'run sudo chmod 666 /dev/fuse'
        : 'run sudo modprobe fuse, or start the container with --device /dev/fuse',
    },
    root
      ? {
          name: 'CAP_SYS_ADMIN',
          ok: admin,
          found: admin ? 'held' : 'missing',
          cure: 'start the container with --cap-add SYS_ADMIN',
        }
      : {
          name: 'fusermount3',
          ok: helper !== undefined,
          found: helper ?? 'missing',
          cure: 'install it: sudo apt-get install fuse3',
        },
  ];
  const fast = root && atLeast(os.release(), 6, 9);
  const othersAllowed =
    root || /^\s*user_allow_other\b/m.test(attempt(() => fs.readFileSync('/etc/fuse.conf', 'utf8')) ?? '');
  return [
    ...checks,
    {
      name: 'kernel passthrough',
      optional: true,
      ok: fast,
      found: fast ? 'likely' : 'no',
      cure: 'for the fastest reads and writes, run as root on Linux 6.9 or later',
    },
    {
      name: '--allow-other',
      optional: true,
      ok: othersAllowed,
      found: othersAllowed ? 'allowed' : 'not allowed',
      cure: 'run as root, or add user_allow_other to /etc/fuse.conf',
    },
  ];
}

/** What fuse-napi needs, unless osxfuse 3 is all there is, on which only fuse-native mounts. */
export function darwinChecks(host = macFuse(), node = process.versions.node): Check[] {
  const { version, hasLibfuse3, hasOsxfuse } = host;
  if (hasOsxfuse && !hasLibfuse3) return [{ name: 'osxfuse', ok: true, found: 'installed', cure: '' }];
  return [
    {
      name: 'macFUSE',
      ok: hasLibfuse3 && atLeast(version ?? '', 5, 3, 1),
      found: version === undefined ? 'missing' : hasLibfuse3 ? version : `${version}, without libfuse 3`,
      cure: 'install macFUSE 5.3.1 or later (brew install --cask macfuse), and allow its extension in System Settings',
    },
    {
      name: 'Node for fuse-napi',
      ok: NAPI_NODES.includes(parseInt(node, 10)),
      found: node,
      cure: `install one of Node ${NAPI_NODES.join(', ')}, and then install livefs again`,
    },
  ];
}

export function hostChecks(): Check[] {
  const node = {
    name: 'Node',
    ok: atLeast(process.versions.node, 20, 19),
    found: process.versions.node,
    cure: 'install Node 20.19 or later',
  };
  if (process.platform === 'linux') return [node, ...linuxChecks()];
  if (process.platform === 'darwin') return [node, ...darwinChecks()];
  return [node, { name: 'system', ok: false, found: process.platform, cure: 'use Linux or macOS' }];
}

export function firstProblem({ allowOther }: { allowOther: boolean }): Check | undefined {
  return hostChecks().find(({ ok, optional, name }) => !ok && (!optional || (allowOther && name === '--allow-other')));
}
