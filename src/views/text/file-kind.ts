/** Recognising files that are not text, from their first bytes. */
import { isUtf8 } from 'node:buffer';
import { Refusal } from '../../vfs/errors.js';
import { isOddControl, withoutLeadingNuls } from './encoding.js';

/** Enough for every signature below. */
const SIGNATURE_SIZE = 512;

/* eslint-disable no-control-regex -- signatures are bytes */
const COMPRESSED = Object.entries({
  gzip: /^\x1f\x8b/,
  bzip2: /^BZh[1-9](?:1AY&SY|\x17rE8P\x90)/,
  xz: /^\xfd7zXZ\0/,
  lzma: /^\x5d\0\0[^]{2}(?:\xff{8}|[^]{5}\0{3})/,
  zstd: /^(?:\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)/,
  lz4: /^(?:\x04\x22\x4d\x18|\x02\x21\x4c\x18)/,
  lzip: /^LZIP\x01/,
  lzop: /^\x89LZO\0/,
  snappy: /^\xff\x06\0\0sNaPpY/,
  compress: /^\x1f\x9d/,
  zip: /^PK(?:\x03\x04|\x05\x06|\x07\x08)/,
  '7-Zip': /^7z\xbc\xaf\x27\x1c/,
  RAR: /^Rar!\x1a\x07/,
  cabinet: /^MSCF\0{4}/,
});

/** Formats that can start with a good deal of text, or are common enough to be named. */
const BINARY = Object.entries({
  'a PDF document': /^%PDF-\d/,
  'a tar archive': /^[^]{257}ustar(?:\0| {2}\0)/,
  'an ar archive': /^!<arch>\n/,
  'an SQLite database': /^SQLite format 3\0/,
  'a program': /^\x7fELF/,
  'an image': /^(?:\x89PNG\r\n|\xff\xd8\xff)/,
  'a Parquet table': /^PAR1\x15/,
});
/** Two bytes that text can start with too, so the rest must not look like text. */
const ZLIB = /^x[\x01\x5e\x9c\xda]/;
/* eslint-enable no-control-regex */

function named(kinds: [string, RegExp][], head: Buffer): string | undefined {
  const start = head.toString('latin1', 0, SIGNATURE_SIZE);
  return kinds.find(([, signature]) => signature.test(start))?.[0];
}

/** What a file is compressed with. Brotli has no signature, so its name has to tell. */
export function compressionOf(head: Buffer, name: string): string | undefined {
  const known = named(COMPRESSED, head);
  if (known) return known;
  const suspect = ZLIB.test(head.toString('latin1', 0, 2)) ? 'zlib' : /\.br$/i.test(name) ? 'brotli' : undefined;
  return suspect && !isUtf8(head) && head.some(isOddControl) ? suspect : undefined;
}

export function refuseIfCompressed(head: Buffer, name: string, path: string): void {
  const compression = compressionOf(head, name);
  if (compression)
    throw new Refusal(
      'ENOTSUP',
      path,
      `the file is compressed with ${compression}, and this view works on text; unpack it first`,
    );
}

/**
 * What a file is, if it is not text in any code page. Text may have NULs, and a few control codes as separators;
 * data has many different ones.
 */
export function binaryKindOf(head: Buffer): string | undefined {
  const known = named(BINARY, head);
  if (known) return known;
  const sample = withoutLeadingNuls(head, 1);
  const odd = sample.filter(isOddControl);
  const kinds = new Set(odd).size;
  return odd.length * 50 > sample.length && kinds >= (isUtf8(sample) ? 6 : 3) ? 'binary data' : undefined;
}
