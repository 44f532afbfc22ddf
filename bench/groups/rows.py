"""The timed work on lines and rows. `rows.py NAME ARGUMENT...` prints seconds, for one operation of many."""
import csv
import itertools
import os
import random
import sys
import time


def lookups(view: str, last: str, count: str, suffix: str = '') -> float:
    """A different one each time, from the last tenth."""
    paths = ['%s/%d%s' % (view, random.randint(int(last) * 9 // 10, int(last)), suffix) for _ in range(int(count))]
    start = time.perf_counter()
    for path in paths:
        fd = os.open(path, os.O_RDONLY)
        assert os.read(fd, 65536)
        while os.read(fd, 65536):
            pass
        os.close(fd)
    return (time.perf_counter() - start) / len(paths)


def spans(view: str, count: str) -> float:
    hours = ['2026-05-%02dT%02d' % (random.randint(1, 10), random.randrange(24)) for _ in range(int(count))]
    start = time.perf_counter()
    for hour in hours:
        with open('%s/%s:05Z..%s:07Z' % (view, hour, hour), 'rb') as file:
            assert file.read().count(b'\n') == 1800
    return (time.perf_counter() - start) / len(hours)


def module(path: str, row: str) -> float:
    start = time.perf_counter()
    with open(path, newline='') as file:
        next(itertools.islice(csv.reader(file), int(row) - 1, None))
    return time.perf_counter() - start


def column(path: str, name: str, target: str) -> float:
    start = time.perf_counter()
    with open(path, newline='') as file, open(target, 'w') as output:
        rows = csv.reader(file)
        index = next(rows).index(name)
        output.writelines(row[index] + '\n' for row in rows)
    return time.perf_counter() - start


print(globals()[sys.argv[1]](*sys.argv[2:]))
