/// <reference lib="esnext.disposable" preserve="true" />
import type { ServerOptions } from '../server/mount-options.js';
import type { Duration } from '../server/values.js';

/**
 * What a generator gives. Strings and bytes are the file as they are. Numbers and booleans get a
 * newline, and objects become JSON. Undefined means that there is no such file.
 */
export type Content = string | Uint8Array | number | bigint | boolean | object | null | undefined;

/** A prom-client registry. */
export interface MetricsRegistry {
  metrics(): string | Promise<string>;
}

export interface MountOptions extends ServerOptions {
  /** Served in the `metrics` file and on the endpoint. */
  registry?: MetricsRegistry;
  /** Adds `stack`, `runtime` and `profile/10s`, which answer while the event loop is blocked. */
  debug?: boolean;
}

export interface DirOptions {
  /** Give the same content to all who open within this time. */
  cache?: Duration;
  /** After this, a reader gets ETIMEDOUT. The default is 5 s. */
  timeout?: Duration;
}

export interface FileOptions extends DirOptions {
  /** Makes the file a knob. Gets each line-ended text as it is written, and any rest at close. If it throws, the writer gets EINVAL. */
  write?: (text: string) => unknown;
  /** Call `write` only at close, with all that was written. */
  multiline?: boolean;
  /** Permission bits. The default is 0o444, or 0o644 for a knob. */
  mode?: number;
}

export interface DirSource {
  list(): Iterable<string | number> | Promise<Iterable<string | number>>;
  read(name: string): Content | Promise<Content>;
}

export interface StreamOptions {
  /** How much is kept: bytes, or a string like `'4M'`. */
  size?: number | string;
}

export interface LiveStream {
  /** Appends, and never waits. */
  write(data: string | Uint8Array): void;
}

/** A program's files. Paths are relative to its part of the stats tree, and defining one again replaces it. */
export interface LiveFiles {
  readonly mountpoint: string;

  /** A file that is generated each time it is opened. */
  file(path: string, generate: () => Content | Promise<Content>, options?: FileOptions): void;
  /** A folder whose files come and go, like /proc/PID. */
  dir(path: string, source: DirSource, options?: DirOptions): void;
  /** A bounded log that `tail -f` follows. */
  stream(path: string, options?: StreamOptions): LiveStream;
  /** Wakes `poll()` on a file, and drops its cached content. */
  notify(path: string): void;
  remove(path: string): void;
}

/** A mount of the program's own. */
export interface LiveFs extends LiveFiles, AsyncDisposable {
  /** The address of the endpoint, with the `metrics` option. */
  readonly metricsUrl: string | undefined;
  /** Resolves once the mount is gone, for whatever reason. */
  readonly closed: Promise<void>;
  unmount(): Promise<void>;
}

export interface AttachOptions {
  /** The program's folder in the stats tree, and its `app` label. */
  name: string;
  /** Which of several processes this is: its folder under the name, and its `worker` label. */
  instance?: string | number | undefined;
  /** Merged into the mount's scrape. */
  registry?: MetricsRegistry | undefined;
  /** For each summary `x`, also export `x_totals_count` and `x_totals_sum`, which outlast the process. */
  summaryTotals?: boolean | undefined;
  /** Adds `stack`, `runtime` and `profile/10s`, which answer while the event loop is blocked. */
  debug?: boolean | undefined;
}

/** A program's place in a mount that someone else serves. */
export interface Attachment extends LiveFiles, AsyncDisposable {
  /** False while the mount is away, or refuses. It keeps trying meanwhile. */
  readonly attached: boolean;
  /** Why it is not attached. */
  readonly problem: string | undefined;
  /** Hands over the last counts, and takes the files away. */
  detach(): Promise<void>;
}
