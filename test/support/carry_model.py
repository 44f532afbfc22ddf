"""The rule for carried appends, as docs/appends.md states it, for the steps of agent.py. Each agent is a job.

It watches the steps as they are played in the plain folder, and tells those at which livefs may differ.
"""
import os


class File:
    def __init__(self):
        self.appenders = []
        # By job: how many appends there had been when it read.
        self.reads = {}

    def owes(self, who):
        return who in self.reads and any(other != who for other in self.appenders[self.reads[who]:])


class Handle:
    def __init__(self, who, file, flags):
        self.who, self.file = who, file
        self.appends, self.is_output = 'APPEND' in flags, flags.startswith('WRONLY') and 'TRUNC' in flags
        self.moved = self.truncated = False
        # The file that has taken the name of its own.
        self.successor = None

    def reaches(self, file):
        return self.file is file or (self.moved and self.successor is file)


class Model:
    def __init__(self, folder):
        self.folder, self.files, self.handles, self.pins = folder, {}, {}, []

    def close(self):
        for pin in self.pins:
            os.close(pin)

    def file(self, name, follow=True):
        try:
            # An open file keeps its inode number from being used again.
            self.pins.append(os.open(os.path.join(self.folder, name), os.O_PATH | (0 if follow else os.O_NOFOLLOW)))
        except OSError:
            return File()
        return self.files.setdefault(os.fstat(self.pins[-1]).st_ino, File())

    def others(self, who, file):
        return [handle for handle in self.handles.values() if handle.who != who and handle.reaches(file)]

    def is_contested(self, who, file):
        """The job has read a file that others append to, so what it makes in its place is watched."""
        appended = any(other != who for other in file.appenders)
        return who in file.reads and (appended or any(handle.appends for handle in self.others(who, file)))

    def may_differ(self, who, operation, *args):
        if operation == 'open':
            return 'TRUNC' in args[2] and self.is_contested(who, self.file(args[1]))
        if operation == 'truncate':
            return self.file(args[0]).owes(who)
        if operation in ('unlink', 'rename', 'exchange'):
            self.target = self.file(args[-1], False)
            moved = [self.target] * (operation == 'exchange') + [self.file(args[0], False)]
            return any(self.is_contested(who, file) for file in moved) or self.target.owes(who)
        handle = self.handles.get((who, args[0])) if args else None
        if not handle:
            return False
        if handle.moved:
            return operation in ('write', 'fstat', 'map', 'lock', 'flock')
        if operation == 'write' and handle.appends and any(each.is_output for each in self.others(who, handle.file)):
            return True
        overwrites = operation == 'write' and (not handle.appends or handle.truncated)
        return (overwrites or operation == 'ftruncate') and handle.file.owes(who)

    def played(self, result, who, operation, *args):
        handle = self.handles.get((who, args[0])) if args else None
        if operation in ('open', 'close'):
            self.handles.pop((who, args[0]), None)
        if isinstance(result, str):
            return
        if operation == 'open':
            file = self.file(args[1])
            self.handles[who, args[0]] = Handle(who, file, args[2])
            if not args[2].startswith('WRONLY'):
                file.reads.setdefault(who, len(file.appenders))
        elif operation == 'cat':
            file = self.file(args[0])
            file.reads[who] = len(file.appenders)
        elif operation == 'write' and handle.appends:
            handle.file.appenders.append(who)
        elif operation in ('ftruncate', 'punch', 'allocate'):
            handle.moved, handle.truncated = False, handle.truncated or operation == 'ftruncate'
        elif operation == 'rename':
            self.renamed(who, self.target, self.file(args[1], False))

    def renamed(self, who, old, new):
        if old is new:
            return
        for handle in self.others(who, old) if who not in old.reads else self.others(None, old):
            handle.moved, handle.successor = handle.appends, new
        # Those who read the old file have read what has its name.
        new.appenders += old.appenders
        new.reads = dict.fromkeys([*old.reads, *new.reads], 0)
