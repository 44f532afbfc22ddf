import fs from 'node:fs';
import path from 'node:path';
import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit, type Document } from 'yaml';
import { decodeText } from '../publish/text.js';
import { utf16WithoutMark } from '../views/text/encoding.js';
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

const QUOTED_OR_COMMENT = /(?<=^|[\s[{,:])(?:"(?:[^"\\\n]|\\.)*"|'[^'\n]*')|(?<=^|\s)#.*/.source;
const SLASH_COMMENT = /(?<=^|[\s[\]{},"])\/\/.*|(?<=^|\s)\/\*\s[^]*?\*\//.source;
const ODD_SPACE = /[\u00a0\u2000-\u200a\u202f\u3000]/.source;
/** What comes along when a config is copied from a page or written as JSON with comments. */
const DEBRIS = new RegExp(`${QUOTED_OR_COMMENT}|(${SLASH_COMMENT})|(${ODD_SPACE})|^( *(?:\`{3,}|~{3,})[\\w ]*)$`, 'gm');
/** What of that YAML would take into a value in silence. */
const DEBRIS_IN_VALUE = new RegExp(`\\s//(?:\\s|$)|^${ODD_SPACE}|${ODD_SPACE}$`);
const BLOCK_OF_TEXT = /(?:^|\s)[|>][+\-\d]*\s*$/m;

function readText(file: string): string {
  const bytes = fs.readFileSync(file);
  const order = utf16WithoutMark(bytes)?.order;
  const mark = Buffer.from(order === 'utf-16le' ? [0xff, 0xfe] : order ? [0xfe, 0xff] : []);
  return decodeText(Buffer.concat([mark, bytes]));
}

/** Where an unquoted key or value has swallowed a comment or a no-break space. Commands may hold anything. */
function swallowedDebris(document: Document): number | undefined {
  let offset: number | undefined;
  visit(document, {
    Pair: (_, { key }) => (isScalar(key) && key.value === 'exec' ? visit.SKIP : undefined),
    Scalar(_, { type, source = '', range }) {
      if (type === 'PLAIN' && DEBRIS_IN_VALUE.test(source)) offset ??= range?.[0];
    },
  });
  return offset;
}

function parseConfig(file: string, text: string): Partial<Options> {
  const lineCounter = new LineCounter();
  const document = parseDocument(text, { lineCounter, prettyErrors: false });
  const mistake = (offset: number, message: string) =>
    new UsageError(`${file}:${lineCounter.linePos(offset).line}: ${message}`);
  const [syntax] = document.errors;
  if (syntax) throw mistake(syntax.pos[0], syntax.message);
  const swallowed = swallowedDebris(document);
  if (swallowed !== undefined) throw mistake(swallowed, 'put this in quotes, or take out its // or no-break space');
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

/** JSON is YAML too. Paths in the file are relative to its folder. */
export function loadConfig(file: string): Partial<Options> {
  let text: string;
  try {
    text = readText(file);
  } catch (error) {
    throw new UsageError(`cannot read the config ${file}: ${messageOf(error)}`);
  }
  try {
    return parseConfig(file, text);
  } catch (error) {
    // Only a file that fails as it stands is cleaned, and every line keeps its number.
    const found = [...text.matchAll(DEBRIS)].filter(([, comment, space, fence]) => comment ?? space ?? fence);
    const inDoubt = BLOCK_OF_TEXT.test(text) ? found.find(([, comment, space]) => comment ?? space) : undefined;
    if (found.length === 0) throw error;
    if (inDoubt) {
      // It may be part of a script, which must not be changed.
      const line = text.slice(0, inDoubt.index).split('\n').length;
      const cause = inDoubt[1]
        ? 'a // or /* comment, where YAML takes only #'
        : 'a no-break space in place of a plain one';
      throw new UsageError(`${messageOf(error)}; line ${line} has ${cause}`);
    }
    const cleaned = text.replace(DEBRIS, (match, comment?: string, space?: string, fence?: string) =>
      (comment ?? space ?? fence) ? match.replace(/./g, ' ') : match,
    );
    return parseConfig(file, cleaned);
  }
}
