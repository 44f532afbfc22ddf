import { GeneratedFile } from '../stats/generated-file.js';
import { CACHE_NOTHING } from '../vfs/types.js';

/** A program may take its name at any moment, so the kernel must not remember it. */
export class BuiltInFile extends GeneratedFile {
  override readonly caching = CACHE_NOTHING;
}
