// What would otherwise show only after a crash: a recorded field whose changes are not marked, or one out of its place.
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import ts from 'typescript';
import { RECORDS } from '../../dist/vfs/records.js';

const SRC = fileURLToPath(new URL('../../src', import.meta.url));

const within = (node, test, found = []) => {
  if (test(node)) found.push(node);
  ts.forEachChild(node, (child) => void within(child, test, found));
  return found;
};
const parse = (text) => ts.createSourceFile('', text, ts.ScriptTarget.Latest, true);
const isThis = (node) => node?.kind === ts.SyntaxKind.ThisKeyword;
const sources = fs
  .readdirSync(SRC, { recursive: true })
  .filter((file) => file.endsWith('.ts'))
  .map((file) => fs.readFileSync(`${SRC}/${file}`, 'utf8'));
const classes = sources.flatMap((text) => within(parse(text), ts.isClassDeclaration));

/** Its own members first, and then those that it inherits. */
function membersOf(type) {
  const base = type.heritageClauses?.find(({ token }) => token === ts.SyntaxKind.ExtendsKeyword)?.types[0].expression;
  const parent = classes.find(({ name }) => name.text === base?.text);
  const parameters = type.members.find(ts.isConstructorDeclaration)?.parameters.filter(({ modifiers }) => modifiers);
  return [...type.members, ...(parameters ?? []), ...(parent ? membersOf(parent) : [])];
}

/** The names in `this.name`, `const { name } = this` and `const [{ name }] = [this]`. */
function namesRead(code) {
  const sourceOf = ({ parent }) =>
    ts.isBindingElement(parent)
      ? parent.parent.parent.initializer?.elements?.[parent.parent.elements.indexOf(parent)]
      : parent.initializer;
  const patterns = within(code, (node) => ts.isObjectBindingPattern(node) && isThis(sourceOf(node)));
  const direct = within(code, (node) => ts.isPropertyAccessExpression(node) && isThis(node.expression));
  return [...patterns.flatMap(({ elements }) => elements), ...direct].map(
    (node) => (node.propertyName ?? node.name).text,
  );
}

const isMarked = (field) =>
  /@recorded |Marked by hand/.test(field.getFullText()) ||
  field.modifiers?.some(({ kind }) => kind === ts.SyntaxKind.ReadonlyKeyword);

function unmarkedFields(type) {
  const [members, names] = [membersOf(type), new Set(['toRecord'])];
  const unmarked = [];
  for (const name of names) {
    const member = members.find((each) => each.name?.text === name);
    if (member?.body) for (const read of namesRead(member.body)) names.add(read);
    else if (member && !isMarked(member) && !/Marked by hand/.test(type.getFullText().split('class ')[0]))
      unmarked.push(`${type.name.text}.${name}`);
  }
  return unmarked;
}

t.test('a field of a record is readonly, or @recorded, or says that it is marked by hand', async (t) => {
  t.same(classes.flatMap(unmarkedFields), []);
  const [forgetful] = parse(
    'class A { b = 0; get c() { return this.b; } toRecord() { const { c } = this; } }',
  ).statements;
  t.same(unmarkedFields(forgetful), ['A.b'], 'the check can fail');
});

t.test('each record has its fields in the order of its schema', async (t) => {
  const lists = classes
    .flatMap(({ members }) => members.filter(({ name }) => name?.text === 'toRecord'))
    .flatMap((method) => within(method, ts.isReturnStatement))
    .map(({ expression }) => (ts.isAsExpression(expression) ? expression.expression : expression).elements);
  t.ok(lists.length > 40);
  for (const [kind, ...fields] of lists) {
    // The kinds of handle share a method. A plain object has the names of its own fields.
    const schemas = ts.isStringLiteral(kind) ? [RECORDS[kind.text]] : [RECORDS['file handle'], RECORDS['stage handle']];
    const fits = (name, at) =>
      (ts.isObjectLiteralExpression(fields[at]) ? 'facts' : fields[at].getText()).split(/\W+/).includes(name);
    const follows = (names) => names.length === fields.length && names.every(fits);
    t.ok(
      schemas.some((schema) => follows(schema.split(' '))),
      kind.parent.getText(),
    );
  }
});
