/** How a serving process is started and stopped by its parent. A program's files go over the link in attach/. */
import type { HostDescription } from '../attach/host.js';
import type { Settings } from './options.js';

/** The program that mounted through the library. The serving process only passes this on to its filesystem. */
export type Application = HostDescription;

export type ToServer =
  | {
      readonly type: 'start';
      readonly settings: Settings;
      readonly application?: Application;
      /**
       * An automounter waits for this mount. Until then the kernel holds up whoever touches the mountpoint, but for the
       * automounter's process group. So the new processes start in that, and leave it once they have mounted.
       */
      readonly automount?: boolean;
    }
  | { readonly type: 'stop' };

export type FromServer =
  | { readonly type: 'ready'; readonly metricsUrl?: string; readonly warnings: string[] }
  | { readonly type: 'failed'; readonly message: string; readonly usage: boolean };
