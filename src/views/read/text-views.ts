/** `f@line`, `f@row` and the other reading views, for a file of the source. */
import { EditableView, targetOf } from '../edit/line-edit.js';
import { ReadingView, select } from './reading-view.js';
import { SourceFile } from '../source-file.js';
import type { ViewKind } from '../view-node.js';

const textView = (kind: string): ViewKind => ({
  byName: true,
  child(context, inode, name) {
    const file = new SourceFile(context, inode, inode.lastStat);
    const selection = select(kind, name);
    const target = targetOf(selection);
    return (
      target ? new EditableView(context, file, selection, target) : new ReadingView(context.indexes, file, selection)
    ).entry();
  },
});

export const line = textView('line');
export const row = textView('row');
export const part = textView('part');
export const table = textView('table');
export const time = textView('time');
