#!/usr/bin/env node
// The size of the thread pool is fixed at its first use, which loading an ES module already is.
// With Node's four threads, a few slow syncs would hold up every other file's.
process.env.UV_THREADPOOL_SIZE ??= '16';

async function run(): Promise<number> {
  if (process.send && process.argv[2] === '--serve-for-parent')
    return (await import('./server/child.js')).serveForParent();
  if (process.send && process.argv[2] === '--keep-for-parent')
    return (await import('./keeper/child.js')).keepForParent();
  if (process.send && process.argv[2] === '--serve-for-keeper')
    return (await import('./server/kept.js')).serveForKeeper();
  if (['mount', 'protect'].includes(process.argv[2] ?? '') && process.argv.includes('--daemon'))
    (await import('./server/launch.js')).spawnAhead(process.argv.includes('--restart'));
  return (await import('./cli/main.js')).main(process.argv.slice(2));
}

// A FUSE binding's threads would keep the process alive, so it is ended once its output is out.
void run().then((status) => process.stdout.write('', () => process.exit(status)));
