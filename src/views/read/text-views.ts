/** `f@line`, `f@row` and `f@part`, for a file of the source. */
import { EditableView } from '../edit/line-edit.js';
import { ReadingView, select } from './reading-view.js';
import { SourceFile } from '../source-file.js';
import type { ViewKind } from '../view-node.js';

const textView = (kind: string): ViewKind => ({
  byName: true,
  child(context, inode, name) {
    const file = new SourceFile(context, inode, inode.lastStat);
    const selection = select(kind, name);
    const { address } = selection;
    return (
      address.kind === 'range'
        ? new EditableView(context, file, selection, address.range)
        : new ReadingView(context.indexes, file, selection)
    ).entry();
  },
});

export const line = textView('line');
export const row = textView('row');
export const part = textView('part');
