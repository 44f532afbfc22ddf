/** livefs's own files. This module lies one folder below dist/, both as compiled and in the command's bundle. */
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

/** The path of something under dist/. */
export const installed = (name: string): string => fileURLToPath(new URL(`../${name}`, import.meta.url));

/** For a serving process. Left alone, V8 takes 48 MB for young objects, and gains no speed by it. */
export const SERVER_FLAGS = ['--max-semi-space-size=4'];

export const VERSION = (JSON.parse(readFileSync(installed('../package.json'), 'utf8')) as { version: string }).version;
