export const DISCARD_REASONS = ['killed', 'failed', 'unlinked', 'abandoned'] as const;
export type DiscardReason = (typeof DISCARD_REASONS)[number];

export class RewriteStats {
  readonly commits = { swap: 0, copy: 0 };
  readonly discards: Record<DiscardReason, number> = { killed: 0, failed: 0, unlinked: 0, abandoned: 0 };
  carriedBytes = 0;
}
