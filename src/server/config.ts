import fs from 'node:fs';
import path from 'node:path';
import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from 'yaml';
import { decodeText } from '../publish/text.js';
import { messageOf } from '../vfs/errors.js';
import { OptionError, parseOptions, UsageError, type Options } from './options.js';

/** Where the deepest of `keys` that is in the document stands. */
function offsetOf(node: unknown, [key, ...rest]: (string | number)[]): number | undefined {
  const pair = isMap(node)
    ? node.items.find((item) => isScalar(item.key) && String(item.key.value) === key)
    : undefined;
  const [marker, child] = pair
    ? [pair.key, pair.value]
    : isSeq(node) && typeof key === 'number'
      ? [node.items[key], node.items[key]]
      : [];
  return isNode(marker) ? (offsetOf(child, rest) ?? marker.range?.[0]) : undefined;
}

/** JSON is YAML too. Paths in the file are relative to its folder. */
export function loadConfig(file: string): Partial<Options> {
  let text: string;
  try {
    text = decodeText(fs.readFileSync(file));
  } catch (error) {
    throw new UsageError(`cannot read the config ${file}: ${messageOf(error)}`);
  }
  const lineCounter = new LineCounter();
  const document = parseDocument(text, { lineCounter, prettyErrors: false });
  const mistake = (offset: number, message: string) =>
    new UsageError(`${file}:${lineCounter.linePos(offset).line}: ${message}`);
  const [syntax] = document.errors;
  if (syntax) throw mistake(syntax.pos[0], syntax.message);
  try {
    const options = parseOptions(document.toJS() ?? {}, { folder: path.dirname(file), fromProgram: false });
    if (options.config) throw new OptionError(['config'], 'one config cannot name another');
    return options;
  } catch (error) {
    if (error instanceof OptionError)
      throw mistake(
        offsetOf(document.contents, error.keys) ?? 0,
        [error.keys.join('.'), error.message].filter(Boolean).join(': '),
      );
    // An unquoted * starts an alias in YAML.
    const alias = /\*[^\s:,\]}]+/.exec(text.replace(/(["']).*?\1|#.*/g, (quoted) => ' '.repeat(quoted.length)));
    throw mistake(alias?.index ?? 0, alias ? `put ${alias[0]} in quotes` : messageOf(error));
  }
}
