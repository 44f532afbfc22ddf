#!/usr/bin/env node
// The size of the thread pool is fixed at its first use, which loading an ES module already is.
// With Node's four threads, a few slow syncs would hold up every other file's.
process.env.UV_THREADPOOL_SIZE ??= '16';

// A FUSE binding's threads would keep the process alive, so it is ended once its output is out.
void import('./cli/start.js')
  .then(({ start }) => start(process.argv.slice(2)))
  .then((status) => process.stdout.write('', () => process.exit(status)));
