import type { Family } from '../metrics/model.js';
import { sliced } from '../metrics/steps.js';
import { PLAIN, writeMetrics } from '../metrics/text-writer.js';
import type { Owner } from '../stats/generated-file.js';
import { BuiltInFile } from './built-in-file.js';

/** A round of questions, and then a slow registry's whole time. */
const TIMEOUT_MS = 7500;

/** The `metrics` of a service or of one of its processes. */
export function metricsFile(path: string, owner: Owner, read: () => Promise<readonly Family[]>): BuiltInFile {
  const generate = async () => {
    const chunks: Buffer[] = [];
    await sliced(writeMetrics([await read()], PLAIN, (chunk) => chunks.push(Buffer.from(chunk))));
    return Buffer.concat(chunks);
  };
  return new BuiltInFile(path, { generate, owner, timeoutMs: TIMEOUT_MS });
}
