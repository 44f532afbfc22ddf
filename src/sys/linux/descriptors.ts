/** Passing descriptors to another process. Neither side ever waits. */
import { SystemError } from '../errno.js';
import { addressOf, bind, check, lastError } from '../libc.js';
import { routes } from '../routes.js';
import { O_CLOEXEC } from './abi.js';

const socketpair = bind('int socketpair(int, int, int, void *)');
const sendmsg = bind('long sendmsg(int, void *, int)');
const recvmsg = bind('long recvmsg(int, void *, int)');
const fcntl = bind('int fcntl(int, int, int)');

const [AF_UNIX, SOCK_STREAM, SOL_SOCKET, SCM_RIGHTS] = [1, 1, 1, 1];
const [F_SETFD, FD_CLOEXEC, F_DUPFD_CLOEXEC] = [2, 1, 1030];
const [MSG_CTRUNC, MSG_DONTWAIT, MSG_NOSIGNAL, MSG_CMSG_CLOEXEC] = [0x8, 0x40, 0x4000, 0x40000000];
/** The kernel's limit for one message. */
export const MOST_AT_ONCE = 253;

// One buffer holds the msghdr, then its iovec, the one byte of data and the control message.
const [FLAGS, IOVEC, DATA, CONTROL, CONTROL_HEADER] = [48, 56, 72, 80, 16];

function newMessage(count: number): Buffer {
  const room = CONTROL_HEADER + Math.ceil(count / 2) * 8;
  const message = Buffer.alloc(CONTROL + room);
  const point = (at: number, target: number, length: number) => {
    message.writeBigUInt64LE(addressOf(message) + BigInt(target), at);
    message.writeUInt32LE(length, at + 8);
  };
  point(16, IOVEC, 1);
  point(32, CONTROL, room);
  point(IOVEC, DATA, 1);
  return message;
}

export function socketPair(): [number, number] {
  const pair = Buffer.alloc(8);
  check(socketpair(AF_UNIX, SOCK_STREAM | O_CLOEXEC, 0, pair));
  return [pair.readInt32LE(0), pair.readInt32LE(4)];
}

/** This asks nothing of the file's filesystem. */
export function duplicate(fd: number): number {
  const copy = check(fcntl(fd, F_DUPFD_CLOEXEC, 0));
  routes.get(fd)?.share(copy);
  return copy;
}

export function closeOnExec(fd: number): void {
  check(fcntl(fd, F_SETFD, FD_CLOEXEC));
}

export function sendDescriptors(socket: number, fds: readonly number[]): void {
  if (fds.length === 0) return;
  const message = newMessage(fds.length);
  message.writeUInt32LE(CONTROL_HEADER + fds.length * 4, CONTROL);
  message.writeInt32LE(SOL_SOCKET, CONTROL + 8);
  message.writeInt32LE(SCM_RIGHTS, CONTROL + 12);
  fds.forEach((fd, index) => message.writeInt32LE(fd, CONTROL + CONTROL_HEADER + index * 4));
  check(sendmsg(socket, message, MSG_DONTWAIT | MSG_NOSIGNAL));
}

/** Those of the next message, or none if no message is there. */
export function receiveDescriptors(socket: number): number[] {
  const message = newMessage(MOST_AT_ONCE);
  if (recvmsg(socket, message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0 && lastError() !== 'EAGAIN')
    throw new SystemError(lastError());
  if (message.readUInt32LE(FLAGS) & MSG_CTRUNC) throw new SystemError('EMFILE');
  const length = Math.max(message.readUInt32LE(CONTROL) - CONTROL_HEADER, 0) / 4;
  return Array.from({ length }, (_, index) => message.readInt32LE(CONTROL + CONTROL_HEADER + index * 4));
}
