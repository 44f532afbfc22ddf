/**
 * V8 replaces the store of a small Map or Set at nearly every deletion, and puts the new store in the generation of
 * the old one. A table that has grown old would so leave garbage that only a full collection frees, at each close.
 */
const SMALL = 64;
/** A prime, so that tables which take turns all get theirs. */
const RENEW_EVERY = 251;
let deletions = 0;

/**
 * Deletes a key from a table that lives long and changes often. The result takes the table's place, and now and then is
 * a young copy. So nobody else may hold on to the table.
 */
export function without<Table extends Map<unknown, unknown> | Set<unknown>>(
  table: Table,
  key: Parameters<Table['delete']>[0],
): Table {
  table.delete(key);
  if (table.size > SMALL || (deletions = (deletions + 1) % RENEW_EVERY) > 0) return table;
  return (table instanceof Map ? new Map(table) : new Set(table)) as Table;
}
