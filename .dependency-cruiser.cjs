// The folders of src/, from the top down. Each may import only from the rows below its own.
const LAYERS = [
  ['cli'],
  ['api'],
  ['keeper'],
  ['server'],
  ['attach', 'logs', 'series', 'views'],
  ['publish', 'passthrough'],
  ['carry', 'history'],
  ['rewrite'],
  ['files'],
  ['change'],
  ['sharing', 'source'],
  ['stats', 'drivers'],
  ['metrics'],
  ['vfs'],
  ['sys'],
];

const upwards = LAYERS.flatMap((row, index) =>
  row.map((folder) => ({
    name: `${folder}-imports-downwards`,
    severity: 'error',
    from: { path: `^src/${folder}/` },
    to: { path: '^src/[^/]+/', pathNot: `^src/(${[folder, ...LAYERS.slice(index + 1).flat()].join('|')})/` },
  })),
);

module.exports = {
  forbidden: [
    ...upwards,
    {
      name: 'every-folder-has-a-layer',
      severity: 'error',
      from: { path: '^src/[^/]+/', pathNot: `^src/(${LAYERS.flat().join('|')})/` },
      to: {},
    },
    {
      name: 'drivers-know-no-feature',
      severity: 'error',
      from: { path: '^src/drivers/' },
      to: { path: '^src/[^/]+/', pathNot: '^src/(drivers|vfs|sys)/' },
    },
    {
      name: 'no-circle-at-run-time',
      severity: 'error',
      from: {},
      to: { circular: true, viaOnly: { dependencyTypesNot: ['type-only'] } },
    },
  ],
  options: { tsPreCompilationDeps: true, includeOnly: '^src/', tsConfig: { fileName: 'tsconfig.json' } },
};
