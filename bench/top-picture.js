// Draws docs/top.svg from a real run: `livefs top` in tmux, on two workers of examples/shop.js. Run it as root.
import fs from 'node:fs';
import { ROOT, serve } from '../test/support/mount.js';
import { sleep } from '../test/support/run.js';
import { cleanUp, LONG, newWorkspace } from './rig.js';

const [COLUMNS, ROWS, WIDTH, HEIGHT, MARGIN] = [84, 24, 8.4, 18, 12];
const BARS = '▁▂▃▄▅▆▇█';

/** Each word is placed by itself, and the bars are drawn, so that the columns hold in any font. */
function lineOf(line, row) {
  const [heading, y] = [line.includes('[36m'), MARGIN + (row + 1) * HEIGHT - 4];
  // eslint-disable-next-line no-control-regex
  const words = line.replace(/\x1b\[[\d;]*m/g, '').matchAll(/[▁-█]|[^\s▁-█]+(?: [^\s▁-█]+)*/g);
  return Array.from(words, ({ 0: word, index }) => {
    const [x, height] = [(MARGIN + index * WIDTH).toFixed(1), (BARS.indexOf(word) + 1) * 1.75];
    if (BARS.includes(word))
      return `<rect x="${x}" y="${y + 2 - height}" width="7" height="${height}" fill="#7ec699"/>`;
    const text = word.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
    return `<text x="${x}" y="${y}"${heading ? ' fill="#56d4dd" font-weight="bold"' : ''}>${text}</text>`;
  }).join('');
}

try {
  const w = newWorkspace();
  // A path that reads well in the picture.
  w.mnt = w.env.MNT = '/tmp/stats';
  await serve(w, { source: false });
  for (const INSTANCE of ['1', '2'])
    await w
      .start(['node', `${ROOT}/examples/shop.js`, w.mnt], { ...LONG, env: { INSTANCE, PORT: '0', TRAFFIC: '40' } })
      .shows('orders');
  w.bg('while sleep 0.5; do echo 21.$((RANDOM % 10)) > values/temperature,room=kitchen; done', LONG);
  const tmux = (command) => w.sh(`tmux -u -S $DIR/tmux -f /dev/null ${command}`, { cwd: w.dir });
  await tmux(`new-session -d -x ${COLUMNS} -y ${ROWS} 'livefs top $MNT'`);
  await sleep(20_000);
  const lines = (await tmux('capture-pane -p -e \\; kill-server')).trimEnd().split('\n');
  const size = `width="${Math.round(COLUMNS * WIDTH + MARGIN * 2)}" height="${lines.length * HEIGHT + MARGIN * 2}"`;
  fs.writeFileSync(
    `${ROOT}/docs/top.svg`,
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="Menlo,Consolas,'DejaVu Sans Mono',monospace" font-size="14" fill="#d8dee9">
<rect ${size} rx="6" fill="#161b22"/>
${lines.map(lineOf).filter(Boolean).join('\n')}
</svg>
`,
  );
} finally {
  await cleanUp();
}
