/** The thread that answers `debug` questions. It sleeps until one comes. */
import { parentPort, workerData } from 'node:worker_threads';
import type { Answer } from '../../attach/protocol.js';
import { messageOf } from '../../vfs/errors.js';
import { Client, encode, type Asked } from '../client.js';
import type { DebugSettings } from './thread.js';

async function answer(question: Asked): Promise<Answer> {
  if (question.type !== 'debug') throw new Error('this link answers only debug questions');
  const [{ runtime, stack }, { profile }] = await Promise.all([import('./inspect.js'), import('./profile.js')]);
  switch (question.file) {
    case 'stack':
      return { text: await stack() };
    case 'runtime':
      return { text: await runtime() };
    case 'profile':
      return { text: await profile(question.seconds ?? 1) };
    default:
      throw new Error('this version of livefs does not know the question');
  }
}

const { mountpoint, debugFor } = workerData as DebugSettings;
const ignore = () => undefined;
const asked = (question: Asked, reply: (line: string) => void) =>
  void answer(question)
    .catch((error: unknown) => ({ error: messageOf(error) }))
    .then((result) => reply(encode({ type: 'answer', id: question.id, ...result })));

await new Client(mountpoint, { debugFor }, { linked: ignore, warn: ignore, asked }).start();
parentPort?.postMessage('tried');
