/** The notifier process: see notifier-process.ts. It ends when its channel has closed and it waits for no lock. */
import fs from 'node:fs';
import { constants } from 'node:os';

const DEVICE = 3;
const LARGEST_REQUEST = 2 << 20;
/** In a request and in its answer, the number lies at the same place. */
const [ANSWER, ERROR] = [16, 4];

process.title = 'livefs notifier';
let sending = Promise.resolve();

async function send(messages: string[]): Promise<void> {
  for (const message of messages)
    if (process.connected) await new Promise((done) => fs.write(DEVICE, Buffer.from(message, 'base64'), done));
  process.send?.([true], undefined, undefined, () => undefined);
}

function failRequests(buffer: Buffer): void {
  try {
    for (;;) {
      fs.readSync(DEVICE, buffer);
      buffer.writeUInt32LE(ANSWER);
      buffer.writeInt32LE(-constants.errno.ENOTCONN, ERROR);
      fs.writeSync(DEVICE, buffer, 0, ANSWER);
    }
  } catch {
    // There are no more, or that one takes no answer.
  }
}

process.on('message', (messages: string[]) => void (sending = sending.then(() => send(messages))));
process.on('disconnect', () => {
  const timer = setInterval(failRequests, 5, Buffer.allocUnsafe(LARGEST_REQUEST));
  void sending.then(() => clearInterval(timer));
});
