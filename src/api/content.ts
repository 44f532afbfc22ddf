import { toPayload, type Payload } from '../attach/protocol.js';
import type { Content } from './types.js';

/** JSON has no form of its own for these, and would throw or give `{}`. */
function plain(_key: string, value: unknown): unknown {
  if (typeof value === 'bigint') return String(value);
  if (value instanceof Map) return Object.fromEntries(value as Map<string, unknown>);
  return value instanceof Set ? [...(value as Set<unknown>)] : value;
}

export function render(content: Content): Payload | undefined {
  if (content === undefined) return undefined;
  if (typeof content === 'string' || content instanceof Uint8Array) return toPayload(content);
  if (typeof content === 'function') throw new TypeError('it gave a function');
  return { text: `${typeof content === 'object' ? JSON.stringify(content, plain, 2) : String(content)}\n` };
}
