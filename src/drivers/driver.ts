import type { Disk } from '../sys/disk.js';
import type { Activity } from '../vfs/activity.js';
import type { Revival } from '../vfs/revival.js';
import type { Later, Node, Notifier } from '../vfs/types.js';
import type { Capability } from './capabilities.js';

export interface DriverSettings {
  readonly mountpoint: string;
  readonly source?: string;
  /** Whether the mount covers its source. */
  readonly protect?: boolean;
  readonly allowOther: boolean;
  readonly readOnly: boolean;
  readonly mountFlag: readonly string[];
  readonly kernelPassthrough: boolean;
  /** Has another process send notifications that can wait for the mount. False if there is none to do it. */
  readonly relay?: (messages: Buffer) => Later<boolean>;
}

export interface Driver {
  /** As shown in `self/status`. */
  readonly name: string;
  readonly capabilities: ReadonlySet<Capability>;
  /** The way to the source that suits what this driver knows of its callers. */
  readonly disk: Disk;
  /** Resolves once requests are being answered. */
  mount(settings: DriverSettings, root: Node, activity: Activity): Promise<Connection>;
  /** Carries on with an earlier server's connection, `device`. Requests are answered once `revival` is resumed. */
  takeOver?(settings: DriverSettings, root: Node, activity: Activity, device: number, revival: Revival): Connection;
}

export interface Connection extends Notifier {
  /** Resolves when someone else has unmounted it. */
  readonly ended: Promise<void>;
  /** What must stay open for the mount to outlive this process. */
  readonly descriptor?: number;
  /** How many idle files the kernel knows, of which only a few bytes are kept. */
  readonly dormant?: number;
  /** For how long the kernel keeps names and attributes, and why. */
  readonly caches?: string;
  /** Why the kernel does not read and write source files by itself; undefined when it does. */
  whyNoPassthrough(): string | undefined;
  /** Takes in every `close()` that has returned, so that its effect can be seen from outside the mount. */
  catchUp(): void | Promise<void>;
  /** Makes the next server's work short. Requests are served meanwhile. */
  prepareToLeave?(): Promise<void>;
  /** Abandons all handles, ends all waits and refuses further requests. */
  stop(): Promise<void>;
  /** Lets go of the kernel, after the mount is detached. */
  close(): void;
}
