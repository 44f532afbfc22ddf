/** What a scraper asks for, in its headers. */
import type { IncomingHttpHeaders } from 'node:http';
import Negotiator from 'negotiator';
import { ESCAPINGS } from './escaping.js';
import type { Dialect } from './text-writer.js';

const TEXT = 'text/plain; version=0.0.4; charset=utf-8';
const TEXT_1 = 'text/plain; version=1.0.0; charset=utf-8';
const OPEN = 'application/openmetrics-text; version=1.0.0; charset=utf-8';
const OLD_OPEN = 'application/openmetrics-text; version=0.0.1; charset=utf-8';
/** In order of preference, where the client has none. */
const OFFERS = [TEXT, TEXT_1, OPEN, OLD_OPEN];
const ESCAPING = /;\s*escaping="?([^;,"]*)"?/g;

const best = (accept: string) =>
  new Negotiator({ headers: { accept: accept.replace(ESCAPING, '') } }).mediaType(OFFERS);

export function negotiate(headers: IncomingHttpHeaders): {
  dialect: Dialect;
  contentType: string;
  compressed: boolean;
} {
  const { accept = '*/*' } = headers;
  const offer = best(accept) ?? TEXT;
  // The escaping is a parameter of one media type, and counts only if that type is chosen.
  const range = accept.split(',').find((each) => best(each) === offer) ?? '';
  const asked = [...range.matchAll(ESCAPING)][0]?.[1];
  const escaping = ESCAPINGS.find((each) => each === asked);
  const open = offer === OPEN || offer === OLD_OPEN;
  return {
    dialect: { format: open ? 'openmetrics' : 'prometheus', escaping: escaping ?? 'underscores' },
    contentType: (open ? OPEN : offer) + (escaping ? `; escaping=${escaping}` : ''),
    compressed: new Negotiator({ headers }).encoding(['gzip', 'identity']) === 'gzip',
  };
}
