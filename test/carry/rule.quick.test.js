// The parts of the rule for carried appends that need no mount.
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { isCopier, isText, isVcs, isVcsPath } from '../../dist/carry/evidence.js';
import { reasonNotToCarry } from '../../dist/carry/rule.js';

t.test('appends are carried unless there is evidence against it', async (t) => {
  for (const [facts, reason] of [
    ['', undefined],
    ['named', undefined],
    ['vcsFile', /own/],
    ['vcsFile named', undefined],
    ['binary', /not text/],
    ['binary named', undefined],
    ['byVcs named', /version-control program/],
    ['byChild named', /child/],
    ['holdsLock named', /lock/],
    ['lockFile named', /only used for its locks/],
    ['exactCopy named', /exact copy/],
    ['cutToRead named', /where its read ended/],
    ['lacksRights named', /readers/],
    ['lacksRoom named', /room/],
    ['lacksRoom holdsLock', /lock/],
  ]) {
    const found = reasonNotToCarry(Object.fromEntries(facts.split(' ').map((name) => [name, true])));
    if (reason) t.match(found, reason, facts);
    else t.equal(found, undefined, facts);
  }
});

t.test('text is told from other content', async (t) => {
  const text = [
    '',
    'a\r\n\tb\f',
    '\x1b[31mred\x07',
    '8=FIX\x0135=A\x01é\n',
    `\x01${'é'.repeat(9000)}`,
    Buffer.from('caf\xe9 \x80\n', 'latin1'),
    Buffer.from('\ufeffwide\n', 'utf16le'),
  ];
  for (const each of text) t.ok(isText(Buffer.from(each), Buffer.from(each)), JSON.stringify(each).slice(0, 30));
  for (const each of [gzipSync('a'), Buffer.from('a\0b'), Buffer.from('\x89PNG\r\n\x1a\n', 'latin1')])
    t.notOk(isText(each), each.toString('hex'));
  t.notOk(isText(Buffer.from('#!/bin/sh\n'), gzipSync('a')), 'a script with an archive behind it');
});

t.test('names that only look alike do not count', async (t) => {
  const paths = [
    '.git/x',
    'a/.hg/store/x',
    'bare.git/HEAD',
    'CVS/Entries',
    '.gitignore',
    '.github/x',
    'myCVS/x',
    'a.git',
  ];
  t.same(paths.filter(isVcsPath), paths.slice(0, 4));
  t.same(['git', 'git-remote-http', 'hg', 'gitea', 'digit'].filter(isVcs), ['git', 'git-remote-http', 'hg']);
  t.same(['cp', 'rsync', 'git', 'cpp', 'sed', 'cat'].filter(isCopier), ['cp', 'rsync', 'git']);
});
