// A filesystem with the habits of a network one, to be a source. Its blocks are counted in a smaller unit than
// its transfer size, and a write to the file named N fails with errno N.
const Fuse = require('fuse-native');

const stat = (path) => ({
  mode: path === '/' ? 0o40755 : 0o100644,
  ino: Number(path.slice(1)) || 1,
  ...{ size: 0, nlink: 1, uid: 0, gid: 0, atime: 0, mtime: 0, ctime: 0 },
});

class DirectIo extends Fuse {
  _fuseOptions() {
    return '-odirect_io,use_ino';
  }
}

new DirectIo(process.argv[2], {
  getattr: (path, done) => (/^\/\d*$/.test(path) ? done(0, stat(path)) : done(Fuse.ENOENT)),
  readdir: (path, done) => done(0, []),
  statfs: (path, done) => done(0, { bsize: 1 << 20, frsize: 512, blocks: 8000, bfree: 6000, bavail: 4000 }),
  open: (path, flags, done) => done(0, 1),
  write: (path, fd, data, size, offset, done) => done(-Number(path.slice(1))),
}).mount(() => console.log('ready'));
