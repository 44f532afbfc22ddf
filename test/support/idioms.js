// How people rewrite a file, as shell commands on $F. Each removes the lines that say junk, or moves lines to $F.*.
const python = (code) => `/usr/bin/python3 -S -c 'import os; F = os.environ["F"]; ${code}'`;
const CLEAN = '.replace("junk\\n", "")';

export const IDIOMS = {
  "`d = open(f).read()`, then `open(f, 'w').write(d)`": python(`d = open(F).read(); open(F, "w").write(d${CLEAN})`),
  "`open(f, 'r+')`: read, seek 0, write, truncate": python(
    `f = open(F, "r+"); d = f.read(); f.seek(0); f.write(d${CLEAN}); f.truncate()`,
  ),
  '`sed -i /junk/d f`': 'sed -i /junk/d $F',
  '`grep -v junk f > t; mv t f`': 'grep -v junk $F > t; mv t $F',
  'logrotate with copytruncate (all files together)':
    'printf "%s {\\nrotate 9999\\ncopytruncate\\nnotifempty\\ndateext\\ndateformat .$((++n))%%s\\n}\\n" $PWD/$F > $DIR/rotate; logrotate -f -s /dev/null $DIR/rotate',
};

export const VARIATIONS = {
  'r+, truncating first': python(`f = open(F, "r+"); d = f.read(); f.seek(0); f.truncate(); f.write(d${CLEAN})`),
  'r+, with longer content': python(
    `f = open(F, "r+"); d = f.read(); f.seek(0); f.write("junk\\n" * 3000 + d${CLEAN}); f.truncate()`,
  ),
  'a+': python(`f = open(F, "a+"); f.seek(0); d = f.read(); f.truncate(0); f.write(d${CLEAN})`),
  'os.replace': python(`d = open(F).read(); f = open("t", "w"); f.write(d${CLEAN}); f.close(); os.replace("t", F)`),
  'a shell variable': 'd=$(grep -v junk $F; echo .); printf %s "${d%.}" > $F',
  'a pipeline, and cat': 'cat $F | grep -v junk > $DIR/t; cat $DIR/t > $F',
  'cp over it': 'grep -v junk $F > $DIR/t; cp $DIR/t $F',
  'a look in between': 'grep -v junk $F > t; wc -l $F > /dev/null; mv t $F',
  'mv from another filesystem': 'grep -v junk $F > $OTHER/t; mv $OTHER/t $F',
  'sed -i with a backup': 'sed -i~ /junk/d $F',
  'perl -i': 'perl -i -ne "print unless /junk/" $F',
  'cp and truncate': 'cp $F $F.$((++n)); truncate -s 0 $F',
  'sendfile and >': `${python('import shutil, sys; shutil.copyfile(F, sys.argv[1]); open(F, "w")')} $F.$((++n))`,
  'vim, renaming': `yes | vim.tiny -u NONE -N -es -n -c 'set backupcopy=no' -c 'silent! g/junk/d' -c 'wq!' $F; sed -i '/^$/d' $F`,
};

/**
 * A script that runs `rewrites` in turn, again and again, while each of `appenders` adds `lines` lines.
 * One whose name is a capital holds the file open, and the others reopen it. It prints all that is left.
 */
export const underAppenders = (rewrites, { file = 'f', appenders = ['A', 'b'], lines = 200, pause = 0.003 } = {}) => `
  export F=${file} OTHER=\${OTHER:-$DIR}; n=100000; echo junk > $F; exec 9<> <(:)
  ${appenders
    .map((name) => {
      const [each, all] = name < 'a' ? ['', '>> $F'] : ['>> $F', ''];
      return `(for i in $(seq ${lines}); do echo "${name} $i" ${each}; read -t ${pause} -u 9; done ${all}) &`;
    })
    .join('\n')}
  while [ -n "$(jobs -r)" ]; do ${rewrites.join('; ')}; done
  cat $(ls $F.* 2> /dev/null) $F | grep -v junk`;

/** For each appender, the numbers on its lines. Anything else that is left comes under its own text. */
export function linesByAppender(text) {
  const found = {};
  for (const line of text.split('\n').slice(0, -1)) {
    const [, name = line, number] = /^(\w) (\d+)$/.exec(line) ?? [];
    (found[name] ??= []).push(Number(number));
  }
  return found;
}
