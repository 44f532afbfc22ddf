// The least that fuse-native needs to serve one generated file.
const Fuse = require('fuse-native');

const content = () => `${Date.now()}\n`;
const stat = (mode) => ({ mode, size: 0, nlink: 1, uid: 0, gid: 0, atime: 0, mtime: 0, ctime: 0 });

class DirectIo extends Fuse {
  _fuseOptions() {
    return '-odirect_io';
  }
}

new DirectIo(process.argv[2], {
  getattr: (path, done) =>
    path === '/' ? done(0, stat(0o40555)) : path === '/now' ? done(0, stat(0o100444)) : done(Fuse.ENOENT),
  open: (path, flags, done) => done(0, 1),
  read: (path, fd, into, size, offset, done) => done(offset === 0 ? into.write(content()) : 0),
}).mount(() => console.log('ready'));
