import { canonicalLabels, seriesOf, type Family, type LabelText } from '../metrics/model.js';

/** The counts and sums of a process's summary, under labels that all processes share. Quantiles cannot be added up. */
export function summaryTotals({ name, help, series }: Family, worker: string): Family {
  // `app` sorts before it, and a quote within a value is escaped, so this is found nowhere else.
  const label = `",${canonicalLabels([['worker', worker]], 1).labels}`;
  const shared = (text: string) => (worker ? text.replace(label, '"') : text);
  const labelsOf = ({ labels, spellings }: LabelText): LabelText => ({
    labels: shared(labels),
    spellings:
      spellings &&
      (Object.fromEntries(Object.entries(spellings).map(([how, text]) => [how, shared(text)])) as typeof spellings),
  });
  return {
    name: `${name}_totals`,
    type: 'summary',
    help,
    series: series.map((one) =>
      seriesOf(labelsOf(one), one.value, { bounds: [], values: [], sum: one.spread?.sum }, one.line),
    ),
  };
}
