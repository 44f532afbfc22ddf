/** Who a hello says that it is. */
import { whyNotTopName } from '../stats/paths.js';
import { Rejection, type Fields } from './link.js';
import { whyNotName } from './protocol.js';

export interface Identity {
  readonly app: string;
  /** Empty for a process that gave no instance. */
  readonly worker: string;
  /** Undefined for one that has no registry. */
  readonly run?: string;
  /** A client need not give one. */
  readonly process?: string;
  readonly summaryTotals: boolean;
  readonly debug: boolean;
}

export function identityOf({ name, instance, run, process, summaryTotals, debug }: Fields): Identity {
  const whyNotWord = (what: string, word: unknown) =>
    (word ?? undefined) === undefined ? undefined : whyNotName(what, word);
  const problem =
    whyNotName('the name', name) ??
    whyNotTopName(name as string) ??
    (instance === '' ? undefined : whyNotWord('the instance', instance)) ??
    whyNotWord('the run', run) ??
    whyNotWord('the process', process);
  if (problem) throw new Rejection(problem);
  return {
    app: name as string,
    worker: (instance ?? '') as string,
    run: (run ?? undefined) as string | undefined,
    process: (process ?? undefined) as string | undefined,
    summaryTotals: summaryTotals === true,
    debug: debug === true,
  };
}
