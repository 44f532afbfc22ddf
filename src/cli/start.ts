import { leaveLostFolder, restoreBytes } from './path-arguments.js';

/**
 * Picks what a process is to be. The build joins this module and all that it loads into a few files, since Node takes
 * about a millisecond for each module.
 */
export async function start([command = '', ...rest]: string[]): Promise<number> {
  if (process.send && command === '--serve-for-parent') return (await import('../server/child.js')).serveForParent();
  if (process.send && command === '--keep-for-parent') return (await import('../keeper/child.js')).keepForParent();
  if (process.send && command === '--serve-for-keeper') return (await import('../server/kept.js')).serveForKeeper();
  if (['mount', 'protect'].includes(command) && rest.includes('--daemon'))
    (await import('../server/launch.js')).spawnAhead(
      rest.includes('--restart') || (command === 'protect' && !rest.includes('--no-restart')),
    );
  const isHistory = ['history', 'undo', 'forget'].includes(command);
  const words = isHistory ? restoreBytes(process.argv.slice(2)) : process.argv.slice(2);
  if (isHistory) leaveLostFolder();
  // These work through views, which a mount shows to such a title whatever its options.
  if (isHistory || command === 'rewrite') process.title = `livefs ${command}`;
  return (await import('./main.js')).main(words);
}
