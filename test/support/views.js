/** What each address of a view gives: the text, or the name of the error. */
export const readEach = (w, view, addresses) =>
  w.py(`
    def text(path): return read(path).encode('latin1').decode('utf8', 'backslashreplace') if code(read, path) == 'ok' else code(read, path)
    out([text('${view}/' + address) for address in ${JSON.stringify(addresses)}])`);

/** Puts files in the source, and checks what a view of each gives, as `[name, content, { address: text }]`. */
export async function checkViews(t, w, kind, cases) {
  for (const [name, content] of cases) w.put(name, content);
  const paths = cases.flatMap(([name, , wanted]) => Object.keys(wanted).map((address) => `${name}@${kind}/${address}`));
  const texts = await readEach(w, '.', paths);
  for (const [name, , wanted] of cases)
    t.strictSame(Object.fromEntries(Object.keys(wanted).map((address) => [address, texts.shift()])), wanted, name);
}
