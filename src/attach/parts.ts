import type { Catalog } from '../metrics/catalog.js';
import type { Activity } from '../vfs/activity.js';
import type { Notifier } from '../vfs/types.js';
import type { Budget } from './program-files.js';

/** What all links need of the rest of the filesystem. */
export interface Parts {
  readonly settings: { readonly streamSize: number; readonly maxAttached: number };
  readonly catalog: Catalog;
  readonly budgets: { of(uid: number): Budget };
  readonly activity: Activity;
  readonly notifier: Notifier;
}
