/** The samples of a parsed text by their lines, for a registry that sends only the values that have changed. */
import type { FamilyDraft, Head } from './family-draft.js';
import type { Family } from './model.js';
import { due, type Steps } from './steps.js';

export class Samples {
  private readonly drafts = new Set<FamilyDraft>();
  private readonly byLine = new Map<unknown, readonly [FamilyDraft, Head]>();

  note(line: number, draft: FamilyDraft, head: Head): void {
    this.drafts.add(draft);
    this.byLine.set(line, [draft, head]);
  }

  /** `changes` has a line's number, its value, and so on. A family that has none stays the same object. */
  *changed(changes: readonly unknown[]): Steps<Family[]> {
    for (let at = 0; at < changes.length; at += 2) {
      const [sample, value] = [this.byLine.get(changes[at]), changes[at + 1]];
      if (!sample || typeof value !== 'number')
        throw new Error('each change must be the line of a sample, and a number');
      sample[0].change(sample[1], value);
      if (due()) yield;
    }
    const families: Family[] = [];
    for (const draft of this.drafts) if (families.push(yield* draft.finish()) && due()) yield;
    return families;
  }
}
