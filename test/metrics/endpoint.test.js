import t from 'tap';
import { mounted, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

const certify = (name) =>
  `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -addext subjectAltName=IP:127.0.0.1 \
    -keyout "$DIR/key.pem" -out "$DIR/cert.pem" 2> /dev/null; cp "$DIR/cert.pem" "$DIR/${name}.pem"`;
const FLAGS = '--metrics 0 --metrics-cert cert.pem --metrics-key key.pem --metrics-token-file token';

t.test('TLS and a bearer token, both renewed without a restart', async (t) => {
  const w = await mounted(t, {
    source: false,
    args: FLAGS.split(' '),
    before: (w) => w.sh(`${certify('first')}; printf 'sesame\r\n' > token`),
  });
  const status = async (authority, token, url = w.url) =>
    (
      await w.try(
        `curl -so /dev/null -w '%{http_code}' --cacert $DIR/${authority}.pem -H 'Authorization: ${token}' ${url}`,
      )
    ).stdout;
  t.match(w.url, /^https:/);
  t.equal(await status('first', 'Bearer sesame'), '200');
  for (const wrong of ['', 'Bearer', 'Bearer sesam', 'Bearer sesame x', 'Basic sesame'])
    t.equal(await status('first', wrong), '401', wrong);
  t.equal(await status('first', '', w.url.replace('metrics', 'healthz')), '200');
  t.equal(await status('first', 'Bearer sesame', w.url.replace('https', 'http')), '000');

  await w.sh(`${certify('second')}; : > $DIR/token`);
  await w.server.shows('holds no token');
  await eventually(async () => (await status('second', 'Bearer sesame')) === '200');
  t.equal(await status('second', ''), '401', 'an emptied token file lets nobody new in');
  await w.sh('echo other > $DIR/token');
  await eventually(async () => (await status('second', 'Bearer other')) === '200');
  t.equal(await status('second', 'Bearer sesame'), '401');
  t.notMatch(w.server.stderr, 'sesame');
});

t.test('credentials that cannot work are refused before anything is mounted', async (t) => {
  const w = workspace(t);
  await w.sh(`${certify('first')}; ${certify('second')}; : > empty`);
  for (const [flags, message] of [
    ['--metrics 0 --metrics-cert cert.pem', /add --metrics-key/],
    ['--metrics-token-file empty', /add --metrics$/m],
    ['--metrics 0 --metrics-token-file empty', /holds no token/],
    ['--metrics 0 --metrics-token-file mnt/token', /inside the mountpoint/],
    ['--metrics 0 --metrics-cert first.pem --metrics-key key.pem', /cannot use .*first.pem/],
    ['--metrics 0 --metrics-cert cert.pem --metrics-key none', /cannot read the key/],
  ])
    t.match((await w.try(`livefs mount mnt ${flags}`)).stderr, message, flags);
});
