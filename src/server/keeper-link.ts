/** A server's end of its link to the keeper. It loads little, since the holder is a copy of this process as it is now. */
import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { closeOnExec, receiveDescriptors, sendDescriptors } from '../sys/linux/descriptors.js';
import { startHolder } from '../sys/linux/holder.js';
import { LIFELINE, PARCELS, type FromKept, type Memo, type ToKept } from './keeper-messages.js';

type Message<Type> = ToKept & { readonly type: Type };

export class KeeperLink {
  readonly pid = process.ppid;
  /** Resolves when the keeper has gone. */
  readonly lost = once(process, 'disconnect').then(() => undefined);
  private readonly events = new EventEmitter();
  private readonly notifying: ((sent: boolean) => void)[] = [];

  constructor() {
    for (const fd of [PARCELS, LIFELINE]) closeOnExec(fd);
    process.on('message', (message: ToKept) => this.events.emit(message.type, message));
    this.on('holder ended', () => this.hold());
    this.on('ping', () => void this.send({ type: 'pong' }));
    this.on('notified', () => this.notifying.shift()?.(true));
    void this.lost.then(() => this.notifying.splice(0).forEach((done) => done(false)));
  }

  get present(): boolean {
    return process.connected;
  }

  hold(): void {
    void this.send({ type: 'holder', pid: startHolder(LIFELINE), answersPings: true });
  }

  on(type: ToKept['type'], act: () => void): void {
    this.events.on(type, act);
  }

  /** Gives undefined if the keeper goes first. */
  next<Type extends ToKept['type']>(type: Type): Promise<Message<Type> | undefined> {
    return Promise.race([once(this.events, type).then(([message]) => message as Message<Type>), this.lost]);
  }

  /** A message to a keeper that has gone is simply lost. */
  send(message: FromKept): Promise<void> {
    return new Promise((resolve) => process.send?.(message, undefined, undefined, () => resolve()));
  }

  /** False if the keeper has gone. */
  notify(message: Buffer): Promise<boolean> {
    if (!this.present) return Promise.resolve(false);
    void this.send({ type: 'notify', message: message.toString('base64') });
    return new Promise((resolve) => this.notifying.push(resolve));
  }

  /** The descriptors that the keeper is sending, one for each key. */
  async receive<Key>(keys: readonly Key[]): Promise<Map<Key, number>> {
    const fds: number[] = [];
    while (fds.length < keys.length) {
      const more = receiveDescriptors(PARCELS);
      fds.push(...more);
      if (more.length === 0 && !this.present) throw new Error('the keeper has ended');
      if (more.length === 0) await sleep(1);
    }
    return new Map(keys.map((key, index) => [key, fds[index] ?? -1]));
  }

  /** Once this resolves, a death of this process is carried on from its own checkpoint. */
  async holding(memo: Memo, descriptors: Record<string, number | undefined>): Promise<void> {
    const named = Object.entries(descriptors).filter((pair): pair is [string, number] => pair[1] !== undefined);
    if (!this.present) return;
    const answer = this.next('go on');
    sendDescriptors(
      PARCELS,
      named.map(([, fd]) => fd),
    );
    await this.send({ type: 'holding', memo, names: named.map(([name]) => name) });
    await answer;
  }
}
