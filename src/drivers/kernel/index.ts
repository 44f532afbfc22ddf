/** The Linux driver: it speaks the FUSE wire protocol on /dev/fuse itself. */
import { guardedDisk } from '../../sys/guard/index.js';
import { FuseDevice } from '../../sys/linux/fuse-device.js';
import { canActAsOthers } from '../../sys/linux/identity.js';
import { readAheadLike } from '../../sys/linux/read-ahead.js';
import { LARGEST_SPLICE } from '../../sys/linux/splicer.js';
import { MountFlags } from '../../sys/mount-flags.js';
import { detach, mountAt, mountHolding } from '../../sys/mounts.js';
import { ALL_CAPABILITIES } from '../capabilities.js';
import type { Driver } from '../driver.js';
import { Session } from './session.js';

export const kernelDriver: Driver = {
  name: 'kernel',
  capabilities: new Set(ALL_CAPABILITIES),
  disk: guardedDisk,

  async mount(settings, root, activity) {
    if (settings.allowOther && settings.source !== undefined && !canActAsOthers()) {
      throw new Error(
        'with --allow-other and --source, livefs must act as each caller; run it as root, or drop --allow-other',
      );
    }
    const flags = new MountFlags(settings.mountFlag);
    const label = flags.name ?? settings.source ?? 'livefs';
    const under = settings.source === undefined ? undefined : await mountHolding(settings.source);
    const device = FuseDevice.mount({ ...settings, label, flags, maxRead: LARGEST_SPLICE });
    device.relay = settings.relay;
    const session = new Session(device, settings, root, activity);
    try {
      await session.started;
      // The kernel passes over a flag that it does not know.
      const { options } = (await mountAt(settings.mountpoint)) ?? {};
      if (flags.words.includes('nosymfollow') && options?.includes('nosymfollow') === false)
        throw new Error(
          'this kernel would follow symlinks in spite of nosymfollow; drop it, or use Linux 5.10 or later',
        );
    } catch (error) {
      device.close();
      await detach(settings.mountpoint).catch(() => undefined);
      throw error;
    }
    const own = under && (await mountAt(settings.mountpoint));
    if (own?.isLivefs && under) readAheadLike(own, under);
    return session;
  },

  takeOver: (settings, root, activity, device, revival) =>
    new Session(Object.assign(new FuseDevice(device), { relay: settings.relay }), settings, root, activity, revival),
};
