/** INIT: agreeing on a protocol version and on features. */
import { FsError } from '../../vfs/errors.js';
import type { DriverSettings } from '../driver.js';
import type { Context } from './context.js';
import { INIT, MAJOR, MAX_TRANSFER, MINOR, OLDEST_MINOR } from './protocol.js';
import type { Request } from './request.js';

type Feature = keyof typeof INIT;

/**
 * The kernel holds back releases beyond this many background requests, and a release must arrive
 * before the next open. It lowers the number by itself for unprivileged mounts.
 */
const MAX_BACKGROUND = 65535;
const SMALLEST_PAGE = 4096;

const bit = (feature: Feature) => 1n << BigInt(INIT[feature]);

export function handshake(context: Context, request: Request, settings: DriverSettings): void {
  const [major, minor] = [request.u32(0), request.u32(4)];
  // A newer kernel is told our version, and asks again.
  if (major > MAJOR) return context.reply(request, context.wire.begin().u32(MAJOR).u32(MINOR));
  if (major < MAJOR || minor < OLDEST_MINOR)
    throw new FsError('EPROTO', `this kernel speaks FUSE ${major}.${minor}; livefs needs Linux 5.4 or later`);

  let offered = BigInt(request.u32(12));
  if (offered & bit('INIT_EXT')) offered |= BigInt(request.u32(16)) << 32n;

  const unwanted: Feature[] = [];
  // This one turns on the kernel's own permission checks, which a single user does not need.
  if (!settings.allowOther) unwanted.push('POSIX_ACL');
  const noPassthrough = whyNoPassthrough(settings, offered);
  if (noPassthrough) unwanted.push('PASSTHROUGH');
  const wanted = (Object.keys(INIT) as Feature[]).filter((feature) => !unwanted.includes(feature));
  const agreed = wanted.reduce((flags, feature) => flags | bit(feature), 0n) & offered;

  const message = context.wire
    .begin()
    .u32(MAJOR)
    .u32(Math.min(minor, MINOR))
    .u32(request.u32(8))
    .u32(Number(agreed & 0xffffffffn));
  message
    .u16(MAX_BACKGROUND)
    .u16(MAX_BACKGROUND)
    .u32(MAX_TRANSFER)
    .u32(1)
    .u16(MAX_TRANSFER / SMALLEST_PAGE)
    .u16(0);
  context.reply(
    request,
    message
      .u32(Number(agreed >> 32n))
      .u32(noPassthrough ? 0 : 1)
      .zeros(24),
  );

  context.agreed = { minor: Math.min(minor, MINOR), features: agreed };
  if (noPassthrough) context.backing.off = noPassthrough;
  else context.backing.enable();
}

function whyNoPassthrough(settings: DriverSettings, offered: bigint): string | undefined {
  if (settings.source === undefined) return 'there is no source';
  if (!settings.kernelPassthrough) return 'it is turned off';
  return offered & bit('PASSTHROUGH') ? undefined : 'it needs Linux 6.9 with CONFIG_FUSE_PASSTHROUGH';
}
