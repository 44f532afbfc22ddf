// The `livefs` command, loaded once, since Node takes many seconds to start in an emulator. Each line of input is a list
// of arguments, and gets a line with the status and the output.
import fs from 'node:fs';
import readline from 'node:readline';
import { main } from '../../dist/cli/main.js';
import { protectCommand } from '../../dist/cli/mount.js';
import { spawnAhead } from '../../dist/server/launch.js';

/** `protect` has its flags as an object, since parsing them would take a third of its time. */
const protect = (flags) =>
  protectCommand([])
    .handler({ _: ['protect'], ...flags })
    .then(
      () => 0,
      (error) => ((output += error.message), 1),
    );

// A keeper and a server load now, and wait for it.
spawnAhead(true);
let output = '';
process.stdout.setMaxListeners(0);
process.stdout.write = process.stderr.write = (text) => ((output += text), true);
for await (const line of readline.createInterface(process.stdin)) {
  output = '';
  const args = JSON.parse(line);
  const status = await (args[0] === 'protect' ? protect(args[1]) : main(args));
  fs.writeSync(1, `${JSON.stringify([status, output])}\n`);
}
