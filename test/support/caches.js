import fs from 'node:fs';

/** To go before a script that is indented by four spaces. */
export const CACHES = `\n${fs.readFileSync(new URL('caches.py', import.meta.url), 'utf8')}`.replaceAll('\n', '\n    ');
