/**
 * What a keeper and its servers say to each other. A keeper runs for as long as its mount, and starts the servers of
 * every later release. So they must go on understanding this, and it must go on being enough for them. Each side
 * passes over the messages and fields that it does not know.
 */
import type { Application, FromServer } from './messages.js';
import type { Settings } from './options.js';

export const KEEPER_PROTOCOL = 1;
export const SERVE_FOR_KEEPER = '--serve-for-keeper';
/** A server's descriptors beside the channel: a socket that carries others, and one that its holder sleeps on. */
export const [PARCELS, LIFELINE] = [4, 5];

export interface Occasion {
  readonly settings: Settings;
  /** The log's level unless the settings give one. */
  readonly logLevel: string;
  readonly application?: Application;
  /** The pid of a command that only waits for the mount. */
  readonly launcher?: number;
  /** As in `ToServer`. */
  readonly automount?: boolean;
}

export type Restarts = Record<'crash' | 'reload', number>;

/** What a server leaves for the next. The keeper reads no more of it than this, and passes on all of it. */
export interface Memo {
  readonly mountId?: string;
  /** A folder that ends with the mount. */
  readonly privateState?: string;
}

export interface Start extends Occasion {
  readonly type: 'start';
  readonly protocol: number;
  /** Without these two, it is the first server, and mounts. */
  readonly cause?: keyof Restarts;
  readonly memo?: Memo;
  readonly restarts: Restarts;
  /** Why the last reload failed, if it did so after the server before it had gone. */
  readonly notReloaded?: string;
  /** How many servers in a row were killed for spinning, the last one among them. */
  readonly spins?: number;
  /** Whether a `notify` may hold several notifications, end to end. */
  readonly splits?: boolean;
  /** The names of the descriptors that come with this. */
  readonly names: string[];
}

export type ToKept =
  | Start
  /** The last server has ended, and had these descriptors. They follow. */
  | { readonly type: 'take over'; readonly numbers: number[] }
  /** The answer to `holding`: the keeper has let go of all that is older. */
  | { readonly type: 'go on' }
  | { readonly type: 'not reloaded'; readonly message: string }
  | { readonly type: 'notified' | 'ping' }
  | { readonly type: 'leave' | 'stop' | 'holder ended' };

export type FromKept =
  | FromServer
  | { readonly type: 'holder'; readonly pid: number; readonly answersPings?: boolean }
  /** It has done all that it can while another serves. */
  | { readonly type: 'prepared'; readonly settings: Settings }
  /** The next server is to start from this one's descriptors. Those that cannot be opened again come with this. */
  | { readonly type: 'holding'; readonly memo: Memo; readonly names: string[] }
  /**
   * A notification for the kernel, in base64, that can wait for this mount's answers. No signal ends that wait, so a
   * server that was killed in it would never end, and no other could take over. They are answered in order.
   */
  | { readonly type: 'notify'; readonly message: string }
  | { readonly type: 'reload' | 'stopping' | 'pong' };
