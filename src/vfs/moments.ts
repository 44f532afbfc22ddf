/** `performance.now()` counts from the start of a process. In a record, such a time counts from that of the machine. */
const ORIGIN = Number(process.hrtime.bigint()) / 1e6 - performance.now();

export const toRecorded = (moment: number): number => moment + ORIGIN;
export const fromRecorded = (moment: number): number => moment - ORIGIN;
