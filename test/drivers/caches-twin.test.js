// Seeded changes, through the mount and behind it, to a tree that the kernel has cached. The two must come to agree.
import t from 'tap';
import { CACHES } from '../support/caches.js';
import { kept } from '../support/restart.js';
import { sized } from '../support/size.js';

t.setTimeout(1_200_000);
t.jobs = 3;

const MIXED = (seed, rounds) => `${CACHES}
    random.seed(${seed})
    folders = ['%d%s' % (n, sub) for n in range(6) for sub in ['', '/a', '/b', '/a/c']]
    files = ['%s/f%d' % (folder, n) for folder in folders for n in range(6)]
    for folder in folders: os.makedirs('%s/t/%s' % (SRC, folder))
    for name in files[::2]: write('%s/t/%s' % (SRC, name), name)
    maps = []
    def store(path):
        maps.append(mapped(path)); maps[-1][:1] = b'%d' % random.randrange(10)
    def replace(path):
        write(path + '.tmp', 'replaced'); os.rename(path + '.tmp', path)
    def change(top):
        path, other, folder, target = (top + random.choice(some) for some in [files, files, folders, folders])
        action, *args = random.choice([
            (write, path, 'x' * random.randrange(1, 99)), (write, path, 'more', 'a'), (os.unlink, path), (replace, path),
            (os.rename, path, other), (os.link, path, other), (os.symlink, 'f0', path), (os.truncate, path, 3),
            (os.chmod, path, random.choice([0o600, 0o644])), (os.utime, path, (9, random.randrange(999))), (store, path),
            (read, path), (os.listdir, folder), (os.rename, folder, target), (shutil.rmtree, folder), (os.makedirs, folder),
            (os.rename, folder, folder + '.old'), (os.chmod, folder, random.choice([0o700, 0o755])), (os.chown, path, 7, 7)])
        try: action(*args)
        except (OSError, ValueError): pass
    def looking():
        while not os.path.exists(os.environ['DIR'] + '/stop'):
            picture('t', files); time.sleep(0.1)
    looker, left, watched = fork(looking), {}, []
    for round in range(${rounds}):
        warm('t', files)
        watched.append(not IS_LONG or int(report('status')['caches'].split()[2]) > 20)
        for step in range(40):
            change(random.choice(['t/', SRC + '/t/']))
            time.sleep(random.choice([0, 0, 0.002, 0.03]))
            if step == 20 and round % 4 == 2: crash()
        for held in maps: held.close()
        left = left or stale('t', files)
    write(os.environ['DIR'] + '/stop', ''); join([looker])
    text = lambda top: [read(top + name) for name in files if os.path.isfile(top + name)]
    out([left, text('t/') == text(SRC + '/t/'), all(watched)])`;

for (const seed of sized([1, 2, 3, 4, 5, 6], [1, 2]))
  t.test(`seed ${seed}`, async (t) => {
    const w = await kept(t, { protect: seed % 2 === 1, driver: seed % 3 ? 'kernel' : 'kernel without passthrough' });
    t.same(await w.across(MIXED(seed, sized(16, 4)), { timeout: 600_000 }), [{}, true, true]);
  });
