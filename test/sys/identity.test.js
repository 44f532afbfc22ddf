import fs from 'node:fs';
import t from 'tap';
import { ROOT, workspace } from '../support/mount.js';

const CAP_DAC_OVERRIDE = 1;
const CAP_SYS_RESOURCE = 24;

// Root may lack CAP_SYS_RESOURCE, as in a container, but has it in a user namespace of its own.
t.test('acting for a user gives up the capability that overrides quotas, and takes it back', async (t) => {
  const w = workspace(t);
  const program = `
    import fs from 'node:fs';
    import { actAs, withinLimitsOf } from '${ROOT}/dist/sys/linux/identity.js';
    const look = () => {
      const status = fs.readFileSync('/proc/thread-self/status', 'utf8');
      const has = (bit) => Number((BigInt('0x' + /CapEff:\\s*(\\w+)/.exec(status)[1]) >> BigInt(bit)) & 1n);
      return [/Uid:.*\\s(\\d+)\\n/.exec(status)[1], has(${CAP_DAC_OVERRIDE}), has(${CAP_SYS_RESOURCE})].join(' ');
    };
    const [user, root] = [1000, 0].map((uid) => ({ uid, gid: 1000, pid: 0 }));
    console.log([actAs(user, look), look(), withinLimitsOf(user, look), look(), actAs(root, look)].join());`;
  w.put('look.mjs', program);
  await w.sh('mkfifo go');
  const job = w.start(['unshare', '--user', 'sh', '-c', `echo ready; read _ < go; exec node src/look.mjs`]);
  await job.shows('ready');
  for (const map of ['uid_map', 'gid_map']) fs.writeFileSync(`/proc/${job.pid}/${map}`, '0 0 65536');
  await w.sh('echo > go');
  await job.shows(',');
  t.equal(job.stdout, 'ready\n1000 0 0,0 1 1,1000 1 0,0 1 1,0 1 1\n');
});
