"""Does each kind of work once for every call that it makes on a share, with that call late. See late-answer.cjs."""
import contextlib
import fcntl
import itertools
import json
import os
import shutil
import subprocess
import sys
import time

SHARE, PID, STRIDE = sys.argv[1], sys.argv[2], int(sys.argv[3])
FAR, LATE = os.environ['FAR'], os.environ['DIR'] + '/late'
APPEND = os.O_WRONLY | os.O_APPEND


def read(path):
    with open(path) as file:
        return file.read()


def write(path, text, mode='w'):
    with open(path, mode) as file:
        file.write(text)


def create():
    write('new', 'made\n', 'x')
    os.chmod('new', 0o640)
    os.utime('new', (1, 1))
    return os.stat('new').st_mtime


def names():
    os.mkdir('d')
    os.symlink('../conf', 'd/link')
    os.link('conf', 'd/twin')
    os.rename('plain', 'd/moved')
    os.unlink('d/twin')
    return sorted(os.listdir('d')), read('d/link')


def overwrite(name):
    def work():
        write(name, 'new\n')
        return read(name), read(name + '@history/1')
    return work


def fill_empty():
    write('empty', 'new\n')
    return read('empty')


def under_reader():
    with open('conf') as reader:
        write('conf', 'new\n')
        return reader.read(), read('conf')


def update_beside_appender():
    # The kernel is told to open it again, since the appender's inode has no cache.
    with open('plain', 'a'):
        write('plain', 'X', 'r+')
    return read('plain'), [read(f'plain@history/{name}') for name in os.listdir('plain@history')]


def linked():
    os.link('conf', 'twin')
    write('conf', 'new\n')
    return read('conf'), read('twin')


def truncate():
    os.truncate('plain', 2)
    return read('plain'), read('plain@history/1')


def rename_over():
    write('t', 'new\n')
    os.rename('t', 'conf')
    return read('conf'), read('conf@history/1')


def appended_to(name, replace):
    def work():
        appender = os.open(name, APPEND)
        text = read(name)
        subprocess.run(['sh', '-c', 'echo during & wait'], stdout=appender, check=True)
        replace(name, text.upper())
        os.write(appender, b'after\n')
        os.close(appender)
        return read(name)
    return work


def by_rename(name, text):
    write('t', text)
    os.rename('t', name)


def by_update(name, text):
    with open(name, 'r+') as file:
        file.write(text)
        file.truncate()


def by_removal(name, text):
    os.unlink(name)
    write(name, text)


def locks():
    with open('plain', 'r+') as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        fcntl.lockf(file, fcntl.LOCK_SH)
        fcntl.lockf(file, fcntl.LOCK_EX, 2)
        file.write('X')
        file.flush()
        os.fsync(file.fileno())
    return read('plain')


def edit_line():
    write('conf@line/1', 'first\n')
    return read('conf')


def killed(name):
    def work():
        subprocess.run(['sh', '-c', 'exec > $0; echo half; kill -9 $$', name])
        return read('conf'), read('conf@history/1')
    return work


def save():
    os.rename('plain', 'plain~')
    write('plain', 'new\n', 'x')
    os.unlink('plain~')
    return read('plain'), read('plain@history/1')


def synced(name):
    def work():
        with open(name, 'w', buffering=1) as file:
            file.write('one\n')
            os.fsync(file.fileno())
            between = read('conf')
            file.write('two\n')
        return between, read('conf')
    return work


def lock_after_rewrite():
    with open('conf', 'w') as writer, open('conf') as reader:
        writer.write('new\n')
        writer.close()
        fcntl.flock(reader, fcntl.LOCK_SH)
        return reader.read()


def follow():
    with open('plain@follow', 'rb', buffering=0) as follower:
        write('plain', 'more\n', 'a')
        return follower.read(100).decode()


def large():
    write('plain', 'x' * (5 << 20), 'a')
    write('plain', 'small')
    size = os.stat('plain@history/1').st_size
    os.unlink('plain')
    return size


def deletion(remove, name):
    def work():
        remove()
        os.path.exists('late-0')
        kept = json.loads(subprocess.check_output(['livefs', 'history', '--json', name]))
        assert kept, f'{name} was not kept'
        return [(each.get('kind'), each['size']) for each in kept]
    return work


def unlink_while_open():
    with open('plain'):
        os.unlink('plain')


def rmdir_twice():
    os.makedirs('d/e')
    with contextlib.suppress(OSError):
        os.rmdir('d')
    os.removedirs('d/e')


DELETIONS = {
    'a file': deletion(lambda: os.unlink('plain'), 'plain'),
    'an open file': deletion(unlink_while_open, 'plain'),
    'a symlink': deletion(lambda: (os.symlink('conf', 'link'), os.unlink('link')), 'link'),
    'a folder that is not empty at first': deletion(rmdir_twice, 'd'),
}
WORKS = {
    'read': lambda: (read('conf'), sorted(os.listdir())),
    'create': create,
    'names': names,
    'append': lambda: (write('plain', 'more\n', 'a'), read('plain')),
    'overwrite in place': overwrite('plain'),
    'staged rewrite': overwrite('conf'),
    'rewrite of an empty file': fill_empty,
    'rewrite under a reader': under_reader,
    'rewrite of a linked file': linked,
    'truncate': truncate,
    'rename over': rename_over,
    'carry in place': appended_to('plain', write),
    'carry staged': appended_to('conf', write),
    'carry by rename': appended_to('plain', by_rename),
    'carry by update': appended_to('plain', by_update),
    'carry by removal': appended_to('plain', by_removal),
    'locks': locks,
    'views': lambda: (read('conf@line/2'), read('conf@line/count'), read('conf@row/1')),
    'line edit': edit_line,
    'killed writer': killed('conf'),
    'save': save,
    'synced rewrite': synced('conf'),
    'rewrite view': synced('conf@rewrite'),
    'lock after a rewrite': lock_after_rewrite,
    'follow': follow,
    'large file': large,
    'killed edit': killed('conf@line/1'),
    'drain': lambda: (read('plain@drain'), read('plain')),
    'update beside an appender': update_beside_appender,
}


def stored(folder):
    found = [os.path.join(top, name) for top, _, files in os.walk(folder) for name in files]
    try:
        return sorted((os.path.relpath(path, folder), os.stat(path).st_mode, read(path)) for path in found)
    except FileNotFoundError:
        # bindfs has just removed the hidden name of a file that was open.
        return stored(folder)


def held_open():
    """The server's descriptors for anything that a work has touched."""
    find = ['find', f'/proc/{PID}/fd', '-printf', r'%l\n']
    links = subprocess.run(find, cwd='/', capture_output=True, text=True).stdout
    return [link for link in links.split('\n') if '/work-' in link or '/.livefs/history/' in link]


def settled(look, expected):
    deadline = time.time() + 5
    while (found := look()) != expected and time.time() < deadline:
        time.sleep(0.005)
    return found


def attempt(folder, work, late):
    """Gives the outcome, and whether the work made that many calls."""
    os.mkdir(f'{FAR}/{folder}')
    for name, text in {'conf': 'a\nb\n', 'plain': 'c\nd\n', 'empty': ''}.items():
        write(f'{FAR}/{folder}/{name}', text)
    os.chdir(f'{SHARE}/{folder}')
    os.path.exists(f'late-{late}')
    try:
        outcome = work()
    except OSError as error:
        if late == 0:
            raise
        outcome = str(error)
    os.path.exists('late-0')
    was_late = os.path.exists(LATE)
    if was_late:
        os.unlink(LATE)
    return outcome, was_late


def sweep(number, title, work):
    usual, _ = attempt(f'work-{number}', work, 0)
    left, faults = [file for file in stored(f'{FAR}/work-{number}') if not file[0].startswith('.')], []
    for count, late in enumerate(itertools.count(1 + number % STRIDE, STRIDE)):
        folder = f'work-{number}-{late}'
        outcome, was_late = attempt(folder, work, late)
        if outcome != usual:
            faults.append(f'call {late}: gave {outcome}, not {usual}')
        if (found := settled(lambda: stored(f'{FAR}/{folder}'), left)) != left:
            faults.append(f'call {late}: left {found}, not {left}')
        os.chdir('..')
        settled(lambda: shutil.rmtree(folder, ignore_errors=True) or os.path.exists(folder), False)
        if not was_late:
            break
    faults += [link for link in settled(held_open, []) if f'/work-{number}-' in link or '/.livefs/' in link]
    return {'title': title, 'late': count, 'faults': faults}


chosen = DELETIONS if sys.argv[4:] == ['deletions'] else WORKS
print(json.dumps([sweep(number, title, work) for number, (title, work) in enumerate(chosen.items())]))
