/**
 * Where calls on a descriptor go. Those of a local disk have no route, and are made on the spot.
 * Those of a filesystem that can hang are given one by `guard/`.
 */
import type { Identity } from './disk.js';

export interface Route {
  /** True when the descriptor may have to be opened again, so that nobody else may hold on to what it has open. */
  readonly mayBeReopened: boolean;
  call(name: string, args: unknown[]): unknown;
  /** Starts `job`, which uses the thread pool, once there is room for it. */
  later<T>(job: () => Promise<T>): Promise<T>;
  close(): void;
  /** Gives the same route to a descriptor that now has the same file open. */
  share(fd: number): void;
}

export const routes = new Map<number, Route>();

/** What the serving thread has taken on for the moment. A call that is made on another thread needs the same. */
export interface Ambient {
  umask?: number;
  /** `lacks` has the server's capabilities that are given up. */
  identity?: { readonly who: Identity; readonly groups: Uint8Array; readonly lacks: number };
}

export const ambient: Ambient = {};

/** The calls that can be routed, by name. Each thread that loads their modules has the same. */
export const routableCalls = new Map<string, (...args: never[]) => unknown>();

export function routable<A extends unknown[], T>(name: string, call: (fd: number, ...args: A) => T): typeof call {
  routableCalls.set(name, call);
  return (fd, ...args) => {
    const route = routes.get(fd);
    return route ? (route.call(name, args) as T) : call(fd, ...args);
  };
}

/** For a call that runs on the thread pool. It may be made again if the filesystem goes away during it. */
export function pooled<A extends unknown[], T>(call: (fd: number, ...args: A) => Promise<T>): typeof call {
  return (fd, ...args) => routes.get(fd)?.later(() => call(fd, ...args)) ?? call(fd, ...args);
}
