import os from 'node:os';
import { loadAverages } from '../sys/usage.js';
import { rounded } from './format.js';
import { report, tableReport, valuesReport, type Report } from './reports.js';

const CPU_STATES = ['user', 'nice', 'sys', 'idle', 'irq'] as const;

function loadavg() {
  const [load1 = 0, load5 = 0, load15 = 0] = loadAverages();
  return { load1: rounded(load1, 2), load5: rounded(load5, 2), load15: rounded(load15, 2) };
}

function memory() {
  const [total, available] = [os.totalmem(), os.freemem()];
  return { total_bytes: total, available_bytes: available, used_bytes: total - available };
}

/** Seconds spent in each state since boot: all processors together, then each. */
function cpu() {
  const cpus = os.cpus();
  const row = (name: string, some: os.CpuInfo[]) => ({
    cpu: name,
    ...Object.fromEntries(
      CPU_STATES.map((state) => [state, some.reduce((sum, { times }) => sum + times[state], 0) / 1000]),
    ),
  });
  return [row('all', cpus), ...cpus.map((one, index) => row(String(index), [one]))];
}

export const HOST_REPORTS: Record<string, Report> = {
  loadavg: {
    data: loadavg,
    text: () =>
      `${loadAverages()
        .map((load) => load.toFixed(2))
        .join(' ')}\n`,
  },
  memory: valuesReport(memory),
  cpu: tableReport(['cpu', ...CPU_STATES], cpu),
  uptime: report(
    () => ({ seconds: rounded(os.uptime(), 2) }),
    ({ seconds }) => `${seconds}\n`,
  ),
};
