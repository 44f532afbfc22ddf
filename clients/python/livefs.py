"""Puts a Python program's stats into a livefs mount. One file, for Python 3.9 or later, with no dependencies.

    fs = livefs.attach('/run/stats', name='shop', instance=os.getpid(), registry=prometheus_client.REGISTRY)
    fs.file('queue/depth', lambda: len(queue))    # cat /run/stats/shop/PID/queue/depth

The functions that you give are called on threads of this module's. The mount may come and go: no call
waits or fails for it. docs/attach.md in livefs has the rest.
"""
from __future__ import annotations

import atexit
import base64
import collections
import contextlib
import errno
import importlib
import json
import os
import random
import re
import signal
import socket
import sys
import threading
import time
import traceback
import warnings
from types import FrameType
from typing import Any, Callable, Dict, Iterable, Iterator, NamedTuple, Optional, Protocol, Union

__all__ = ['attach', 'Attachment', 'AttachError', 'Stream']

_VERSION = 1
_MESSAGE_BYTES = 8 << 20
_MOST_FILES = 10_000
_MOST_DEPTH = 16
_LONGEST_APPEND = 1 << 20
_MOST_BACKLOG = 32 << 20
_MOST_THREADS = 64
_MOST_DEBUG_THREADS = 8
_TIMEOUT = 2.0
_SAMPLE_SECONDS = 0.01
_MOST_PROFILE_CHARACTERS = 1 << 20

_Message = Dict[str, Any]


class _Collector(Protocol):
    def collect(self) -> Iterable[Any]:
        ...


# A prometheus_client registry, or a function that gives the Prometheus text format.
Registry = Union[_Collector, Callable[[], Union[str, bytes]]]


class AttachError(Exception):
    """The mount refused for a reason that will not pass, such as a name that is another user's."""


class _Provider(NamedTuple):
    definition: _Message
    read: Optional[Callable[[str], object]] = None
    names: Optional[Callable[[], Iterable[object]]] = None
    write: Optional[Callable[[str], object]] = None


def _encode(message: _Message) -> bytes:
    return json.dumps(message, separators=(',', ':'), allow_nan=False).encode() + b'\n'


def _plain(value: object) -> object:
    return list(value) if isinstance(value, (set, frozenset)) else str(value)


def _payload(content: object) -> _Message:
    if content is None:
        return {}
    if isinstance(content, str):
        return {'text': content}
    if isinstance(content, (bytes, bytearray, memoryview)):
        return {'base64': base64.b64encode(content).decode()}
    if isinstance(content, (bool, dict, list, tuple, set, frozenset)):
        return {'text': json.dumps(content, indent=2, ensure_ascii=False, default=_plain) + '\n'}
    return {'text': f'{content}\n'}


def _timing(cache: float, timeout: float) -> _Message:
    if not (0 <= cache <= 24 * 86400 and 0 < timeout <= 24 * 86400):
        raise ValueError('cache and timeout are in seconds, up to 24 days, and timeout is above 0')
    return {'cacheMs': cache * 1000, 'timeoutMs': timeout * 1000}


def _program_threads() -> Iterator[tuple[str, FrameType]]:
    """The name and the current frame of each thread, the main one first, but for those that are this module's alone."""
    names = {thread.ident: thread.name for thread in threading.enumerate()}
    main = threading.main_thread().ident
    for ident, frame in sorted(sys._current_frames().items(), key=lambda item: item[0] != main):
        name = names.get(ident, f'thread {ident}')
        if name not in ('livefs', 'livefs-writer', 'livefs-debug'):
            yield name, frame


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)[1:-1]


def _stack() -> str:
    threads = [f'{name}:\n' + ''.join(traceback.format_stack(frame, 200)) for name, frame in _program_threads()]
    return '\n'.join(_printable(line.expandtabs()) for line in '\n'.join(threads).split('\n'))


def _profile(seconds: float) -> str:
    """Folded stacks of all threads, whether they run or wait."""
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        for name, frame in _program_threads():
            codes = [each.f_code for each, _ in traceback.walk_stack(frame)][:200]
            frames = (sys.intern(f'{c.co_name} ({c.co_filename}:{c.co_firstlineno})') for c in reversed(codes))
            counts[(name, *frames)] += 1
        time.sleep(_SAMPLE_SECONDS)
    lines, size, others = [], 0, 0
    for stack, count in counts.most_common():
        if size > _MOST_PROFILE_CHARACTERS:
            others += count
        else:
            lines.append(';'.join(_printable(each).replace(';', ',') for each in stack) + f' {count}\n')
            size += len(lines[-1])
    return ''.join(lines) + (f'(others) {others}\n' if others else '')


def _runtime() -> str:
    began, cpu_before = time.monotonic(), time.process_time()
    time.sleep(0.5)
    resident: object = '-'
    with contextlib.suppress(OSError), open('/proc/self/statm') as statm:
        resident = int(statm.read().split()[1]) * os.sysconf('SC_PAGE_SIZE')
    facts = {
        'pid': os.getpid(),
        'runtime': f'python {sys.version.split()[0]}',
        'cpu_seconds': round(time.process_time(), 2),
        'cpu_percent': round(100 * (time.process_time() - cpu_before) / (time.monotonic() - began)),
        'resident_bytes': resident,
        'allocated_blocks': sys.getallocatedblocks(),
        'threads': sum(1 for _ in _program_threads()),
    }
    return ''.join(f'{key}: {value}\n' for key, value in facts.items())


def _read_offer(mountpoint: str) -> tuple[str, _Message]:
    for top in (os.path.join(mountpoint, '.livefs'), mountpoint):
        path = os.path.join(top, 'self', '.attach')
        try:
            with open(path, 'rb', 0) as file:
                return path, json.loads(file.read())
        except FileNotFoundError:
            continue
        except PermissionError:
            raise OSError('this user may not use it; mount it with --allow-other') from None
    raise OSError('livefs is not mounted there')


def _connect(offer: _Message) -> Optional[socket.socket]:
    """In another network namespace, the socket's name may be anybody's."""
    network = None
    with contextlib.suppress(OSError):
        network = os.readlink('/proc/self/ns/net')
    if 'socket' not in offer or offer.get('network') != network:
        return None
    connection = socket.socket(socket.AF_UNIX)
    try:
        # The program may have set a default timeout for its own sockets.
        connection.settimeout(None)
        connection.connect(re.sub('^@', '\0', offer['socket']))
        return connection
    except OSError:
        connection.close()
        return None


class _Link:
    """One connection. Sending never waits: what cannot go at once is left to a thread."""

    def __init__(self, mountpoint: str) -> None:
        path, offer = _read_offer(mountpoint)
        self.ticket = offer.get('ticket')
        self.backlog = bytearray()
        self._ended = False
        self._changed = threading.Condition()
        self._socket = _connect(offer)
        try:
            self._fd = -1 if self._socket else os.open(path, os.O_RDWR)
        except OSError as error:
            why = 'it is mounted read-only' if error.errno == errno.EROFS else f'{error}; see self/errors'
            raise OSError(f'its socket is out of reach, and its file cannot be used: {why}') from None
        self._writer = threading.Thread(target=self._write_all, name='livefs-writer', daemon=True)
        self._writer.start()

    def send(self, data: bytes) -> None:
        with self._changed:
            if self._ended:
                return
            if self._socket and not self.backlog:
                with contextlib.suppress(OSError):
                    data = data[self._socket.send(data, socket.MSG_DONTWAIT | getattr(socket, 'MSG_NOSIGNAL', 0)):]
            if data:
                self.backlog += data
                self._changed.notify()

    def messages(self) -> Iterator[_Message]:
        """The calls on the file give an offset, because a plain write would wait for a plain read."""
        held = bytearray()
        while not self._ended:
            chunk = self._socket.recv(1 << 16) if self._socket else os.pread(self._fd, 1 << 16, 0)
            if not chunk:
                return
            held += chunk
            if b'\n' in chunk:
                *lines, held = held.split(b'\n')
                yield from (json.loads(line) for line in lines if line)

    def end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify()
            if self._socket:
                with contextlib.suppress(OSError):
                    self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.end()
        self._writer.join()
        self.let_go()

    def let_go(self) -> None:
        """Closes this process's descriptor, and takes no lock."""
        fd, self._fd = self._fd, -1
        with contextlib.suppress(OSError):
            if self._socket:
                self._socket.close()
            elif fd >= 0:
                os.close(fd)

    def _write_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self.backlog or self._ended)
                if self._ended:
                    return
                data = bytes(self.backlog[:1 << 16])
            try:
                if self._socket:
                    count = self._socket.send(data, getattr(socket, 'MSG_NOSIGNAL', 0))
                else:
                    count = os.pwrite(self._fd, data, 0)
            except OSError:
                # The reader may still find the reason.
                return
            with self._changed:
                del self.backlog[:count]


class Stream:
    """A bounded log that `tail -f` follows."""

    def __init__(self, append: Callable[[bytes], None]) -> None:
        self._append = append

    def write(self, data: Union[str, bytes]) -> int:
        """Appends, and never waits. What is written while the mount is away is dropped."""
        raw = data.encode(errors='replace') if isinstance(data, str) else data
        for at in range(0, len(raw), _LONGEST_APPEND):
            self._append(raw[at:at + _LONGEST_APPEND])
        return len(data)

    def flush(self) -> None:
        """Does nothing. It is here so that `print` and `logging` can take a stream."""


class Attachment:
    """A program's place in a mount. Make one with `attach`."""

    def __init__(self, mountpoint: str, hello: _Message, registry: Optional[Registry]) -> None:
        self.mountpoint = mountpoint
        # Why it is not attached, or None.
        self.problem: Optional[str] = 'the mount does not answer'
        self._hello = hello
        self._registry = registry
        self._providers: dict[str, _Provider] = {}
        self._folders: dict[str, int] = {}
        self._lock = threading.RLock()
        self._threads = threading.Semaphore(_MOST_THREADS)
        self._debug_threads = threading.Semaphore(_MOST_DEBUG_THREADS)
        self._link: Optional[_Link] = None
        self._permanent = False
        self._tried = threading.Event()
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._keep_linked, name='livefs', daemon=True)

    @property
    def attached(self) -> bool:
        """False while the mount is away, or refuses. It keeps trying meanwhile."""
        return self.problem is None

    def file(self, path: str, generate: Callable[[], object], *, write: Optional[Callable[[str], object]] = None,
             multiline: bool = False, mode: Optional[int] = None, cache: float = 0, timeout: float = 5) -> None:
        """A file that is generated at each open. With `write` it is a knob. None means that it is not there."""
        if not callable(generate) or not (write is None or callable(write)):
            raise TypeError('generate and write must be functions')
        if mode is not None and mode != mode & 0o777:
            raise ValueError('expected a mode like 0o640')
        definition = {'kind': 'file', 'writable': write is not None, 'multiline': multiline, 'mode': mode}
        self._define(path, _Provider({**definition, **_timing(cache, timeout)}, lambda _: generate(), write=write))

    def dir(self, path: str, *, list: Callable[[], Iterable[object]], read: Callable[[str], object],
            cache: float = 0, timeout: float = 5) -> None:
        """A folder whose files come and go, like /proc/PID."""
        if not callable(list) or not callable(read):
            raise TypeError('list and read must be functions')
        self._define(path, _Provider({'kind': 'dir', **_timing(cache, timeout)}, read, list))

    def stream(self, path: str, *, size: Optional[int] = None) -> Stream:
        """A log that keeps its latest `size` bytes."""
        if size is not None and size < 1:
            raise ValueError('size must be above 0')
        provider = _Provider({'kind': 'stream', 'size': size})
        self._define(path, provider)

        def append(data: bytes) -> None:
            link = self._link
            if link and len(link.backlog) < _MOST_BACKLOG and self._providers.get(path) is provider:
                self._send({'type': 'append', 'path': path, **_payload(data)})

        return Stream(append)

    def notify(self, path: str) -> None:
        """Wakes `poll()` on a file, and drops its cached content."""
        parent = self._providers.get(path.rpartition('/')[0])
        if path not in self._providers and not (parent and parent.names):
            raise ValueError(f'cannot notify {path!r}: there is no such file')
        self._send({'type': 'notify', 'path': path})

    def remove(self, path: str) -> None:
        with self._lock:
            if self._providers.pop(path, None):
                self._count_folders(path, -1)
                self._send({'type': 'remove', 'path': path})

    def detach(self) -> None:
        """Hands over the last counts, and takes the files away. It is also called when the program exits."""
        if self._leaving.is_set():
            return
        self._leaving.set()
        _attachments.discard(self)
        if self.attached:
            # The registry may hang, and the program must still be able to end.
            sender = threading.Thread(target=self._say_bye, name='livefs-bye', daemon=True)
            try:
                sender.start()
            except RuntimeError:
                # Python 3.12 starts no thread once it has begun to exit.
                self._say_bye()
            self._thread.join(_TIMEOUT)
        link = self._link
        if link:
            link.end()
        self.problem = 'it has detached'

    def __enter__(self) -> Attachment:
        return self

    def __exit__(self, *_: object) -> None:
        self.detach()

    def _start(self) -> None:
        _attachments.add(self)
        _detach_when_worker_ends(self)
        self._thread.start()
        self._tried.wait(_TIMEOUT)
        problem = self.problem
        if problem and self._permanent:
            self.detach()
            raise AttachError(f'cannot attach to {self.mountpoint}: {problem}')
        if problem:
            warnings.warn(f'not yet attached to {self.mountpoint}, and still trying: {problem}', stacklevel=3)

    def _forked(self) -> None:
        """The link is the parent's, and must end when the parent does."""
        if self._link:
            self._link.let_go()
        self._link, self._lock, self._leaving = None, threading.RLock(), threading.Event()
        self._leaving.set()
        self.problem = 'it belongs to the process that this one was forked from; attach again'

    def _count_folders(self, path: str, step: int) -> None:
        while path := path.rpartition('/')[0]:
            self._folders[path] = self._folders.get(path, 0) + step
            if not self._folders[path]:
                del self._folders[path]

    def _why_not(self, path: str) -> Optional[str]:
        names = path.split('/')
        if any(name in ('', '.', '..') or '\0' in name or len(name.encode()) > 255 for name in names):
            return 'write it like queue/depth: relative, with names of 1 to 255 bytes'
        if len(names) > _MOST_DEPTH:
            return f'a path can have {_MOST_DEPTH} names'
        if path in self._folders:
            return 'it is a folder of other files'
        if any('/'.join(names[:count]) in self._providers for count in range(1, len(names))):
            return 'it lies under a file'
        if len(self._providers) >= _MOST_FILES and path not in self._providers:
            return f'an attached program can have {_MOST_FILES} files'
        return None

    def _define(self, path: str, provider: _Provider) -> None:
        with self._lock:
            problem = self._why_not(path)
            if problem:
                raise ValueError(f'cannot define {path!r}: {problem}')
            if path not in self._providers:
                self._count_folders(path, 1)
            self._providers[path] = provider
            self._send({'type': 'define', 'path': path, **provider.definition})

    def _send(self, message: _Message) -> None:
        with self._lock:
            link = self._link
            if link and self.attached:
                link.send(_encode(message))

    def _say_bye(self) -> None:
        bye: _Message = {'type': 'bye'}
        with contextlib.suppress(Exception):
            last = {**bye, 'text': self._metrics()}
            bye = last if len(_encode(last)) <= _MESSAGE_BYTES else bye
        self._send(bye)

    def _keep_linked(self) -> None:
        pause = 0.05
        while not self._leaving.is_set():
            began = time.monotonic()
            try:
                problem = self._serve(_Link(self.mountpoint))
            except Exception as error:
                problem = str(error)
            self.problem = 'it has detached' if self._leaving.is_set() else problem
            self._tried.set()
            pause = 0.05 if time.monotonic() - began > 1 else min(pause * 2, 1)
            self._leaving.wait(pause * random.SystemRandom().uniform(0.5, 1))

    def _serve(self, link: _Link) -> str:
        """Gives the reason for which the link ended."""
        self._link, self._permanent = link, False
        try:
            link.send(_encode({'type': 'hello', 'version': _VERSION, 'ticket': link.ticket, **self._hello}))
            for message in link.messages():
                if 'id' in message:
                    self._dispatch(link, message)
                elif message['type'] == 'refused':
                    self._permanent = not message['retry']
                    return str(message['message'])
                elif message['type'] == 'welcome':
                    if self._leaving.is_set():
                        break
                    self._welcomed()
                elif message['type'] == 'problem':
                    with contextlib.suppress(Warning):
                        warnings.warn(f"livefs: {message['message']!a}")
            return 'the link has ended'
        finally:
            self.problem = self.problem or 'the link has ended'
            link.close()
            self._link = None

    def _welcomed(self) -> None:
        with self._lock:
            self.problem = None
            for path, provider in self._providers.items():
                self._send({'type': 'define', 'path': path, **provider.definition})
        self._tried.set()

    def _dispatch(self, link: _Link, question: _Message) -> None:
        """Each question has a thread, so that a slow function holds up no other. Hung ones leave room for `stack`."""
        name, threads = ('livefs-debug', self._debug_threads) if question['type'] == 'debug' else (None, self._threads)
        if threads.acquire(blocking=False):
            try:
                return threading.Thread(None, self._respond, name, (link, question, threads), daemon=True).start()
            except RuntimeError:
                threads.release()
        link.send(_encode({'type': 'answer', 'id': question['id'], 'error': 'too many calls are under way'}))

    def _respond(self, link: _Link, question: _Message, threads: threading.Semaphore) -> None:
        start = {'type': 'answer', 'id': question['id']}
        try:
            if time.time() * 1000 > question['deadline']:
                raise TimeoutError('the application was too busy to answer in time')
            line = _encode({**start, **self._answer(question)})
            if len(line) > _MESSAGE_BYTES:
                raise ValueError(f'an answer can have {_MESSAGE_BYTES} bytes')
        except (Exception, SystemExit) as error:
            line = _encode({**start, 'error': f'{type(error).__name__}: {error}'[:1000]})
        finally:
            threads.release()
        link.send(line)

    def _answer(self, question: _Message) -> _Message:
        if question['type'] == 'metrics':
            return {'text': self._metrics()}
        if question['type'] == 'debug' and self._hello['debug']:
            if question['file'] == 'profile':
                return {'text': _profile(question['seconds'])}
            return {'text': {'stack': _stack, 'runtime': _runtime}[question['file']]()}
        _, read, names, write = self._providers.get(question.get('path', '')) or _Provider({})
        if question['type'] == 'read':
            return _payload(read(question.get('name', '')) if read else None)
        if question['type'] == 'list':
            return {'names': [str(name) for name in list(names() if names else [])]}
        if question['type'] == 'write' and write:
            write(question['text'])
            return {}
        raise ValueError(f"it cannot {question['type']} this")

    def _metrics(self) -> str:
        if self._registry is None:
            return ''
        if callable(self._registry):
            text = self._registry()
        else:
            text = importlib.import_module('prometheus_client').generate_latest(self._registry)
        return text if isinstance(text, str) else text.decode()


_attachments: set[Attachment] = set()
# The mount adds up what each run has counted, so one registry must be one run, however often it attaches.
_runs: list[tuple[Registry, str]] = []


def _run_of(registry: Registry) -> str:
    for known, run in _runs:
        if known == registry:
            return run
    _runs.append((registry, os.urandom(8).hex()))
    return _runs[-1][1]


def _detach_all() -> None:
    for attachment in list(_attachments):
        attachment.detach()


class _PoolWorker:
    """Pool.terminate(), which ends a `with Pool()`, sends SIGTERM. Between tasks, the worker detaches before it dies.

    During a task the signal is not caught: a handler waits for any call into C, and terminate() would wait with it.
    """

    current: Optional[_PoolWorker] = None

    def __init__(self, tasks: Any, results: Any) -> None:
        self._terminated = self._detaching = False
        receive = tasks._reader.recv_bytes

        def receive_task() -> bytes:
            task: bytes = receive()
            # None, which says that there are no more, takes four bytes.
            if len(task) > 4:
                self._swap(self._caught, signal.SIG_DFL)
            return task

        tasks._rlock, results._wlock = self._Between(self, tasks._rlock), self._Between(self, results._wlock)
        tasks._reader.recv_bytes = receive_task

    class _Between(NamedTuple):
        """Stands for a lock that the worker takes only between tasks."""

        worker: _PoolWorker
        lock: Any

        def __enter__(self) -> None:
            self.worker._swap(signal.SIG_DFL, self.worker._caught)
            # A signal that comes just before a wait, or to another thread, is handled only after it.
            while not self.lock.acquire(timeout=1):
                pass

        def __exit__(self, *_: object) -> None:
            self.lock.release()

    @classmethod
    def adopt(cls, arguments: tuple[Any, ...]) -> None:
        with contextlib.suppress(AttributeError):
            cls.current = cls.current or cls(*arguments[:2])

    def detach(self) -> None:
        self._detaching = True
        _detach_all()
        self._swap(self._caught, signal.SIG_DFL)
        if self._terminated:
            os.kill(os.getpid(), signal.SIGTERM)

    def _caught(self, *_: object) -> None:
        self._terminated = True
        if not self._detaching:
            self.detach()

    @staticmethod
    def _swap(old: object, new: Any) -> None:
        """A handler of the program's own stays."""
        if signal.getsignal(signal.SIGTERM) == old:
            signal.signal(signal.SIGTERM, new)


def _detach_when_worker_ends(attachment: Attachment) -> None:
    """A worker of multiprocessing ends with os._exit, which skips atexit and comes after that module's finalizers."""
    util = sys.modules.get('multiprocessing.util')
    if not util:
        return

    def arm(each: Attachment) -> None:
        if not util or not util.process.parent_process():
            return
        process, pool = util.process.current_process(), sys.modules.get('multiprocessing.pool')
        if pool and getattr(process, '_target', None) is pool.worker:
            _PoolWorker.adopt(process._args)
        util.Finalize(None, _PoolWorker.current.detach if _PoolWorker.current else _detach_all, exitpriority=-100)

    arm(attachment)
    if getattr(util.process.current_process(), '_inheriting', False):
        # A spawned worker is importing the main module. It has no target yet, and will not run the hook below.
        pool: Any = importlib.import_module('multiprocessing.pool')
        work = pool.worker

        def arm_and_work(*arguments: object) -> None:
            arm(attachment)
            work(*arguments)

        pool.worker = arm_and_work
    # A worker imports the main module, which may attach, and only then clears its finalizers and runs these.
    util.register_after_fork(attachment, arm)


def _after_fork() -> None:
    _runs.clear()
    _PoolWorker.current = None
    while _attachments:
        _attachments.pop()._forked()


atexit.register(_detach_all)
os.register_at_fork(after_in_child=_after_fork)


def attach(mountpoint: Union[str, os.PathLike[str]], *, name: str, instance: Union[str, int, None] = None,
           registry: Optional[Registry] = None, summary_totals: bool = False, debug: bool = False) -> Attachment:
    """Puts the program's files under NAME/ or NAME/INSTANCE/ in a mount, and its registry into the scrape.

    With `summary_totals`, each summary `x` also gives `x_totals_count` and `x_totals_sum`, which outlast the process.
    With `debug`, it also has the files `stack`, `runtime` and `profile/10s`.
    If the mount is not there it warns, returns all the same, and keeps trying.
    """
    hello: _Message = {'name': name, 'instance': None if instance in (None, '') else str(instance)}
    for what, given in hello.items():
        if (given or what == 'name') and not re.fullmatch(r'\w[\w.:@+-]*', given or ''):
            raise ValueError(f'the {what} must be letters, digits, _ and, after the first, . : @ + -')
    hello.update(process=os.urandom(8).hex(), debug=bool(debug))
    if registry is not None:
        if not callable(registry) and not hasattr(registry, 'collect'):
            raise TypeError('registry must be a prometheus_client registry, or a function that gives text')
        hello.update(run=_run_of(registry), summaryTotals=bool(summary_totals))
    attachment = Attachment(os.path.abspath(mountpoint), hello, registry)
    attachment._start()
    return attachment
