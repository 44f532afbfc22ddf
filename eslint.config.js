import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

const message = 'Build a Change, and give it to `apply` in src/change.';
const CHANGING =
  '/^(mkdir|mknod|symlink|linkInto|unlink|rmdir|rename|f?chmod|f?chown|utimes|setxattr|removexattr|f?truncate|writeAll|writeOffThread)(Sync)?$|^writeSync$/';
const NO_INTENT = { selector: 'NewExpression[callee.name="Intent"]', message };
const NO_CHANGE = ['callee.name', 'callee.property.name'].map((name) => ({
  selector: `CallExpression[${name}=${CHANGING}]`,
  message,
}));

export default typescript.config(
  { ignores: ['dist'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.{ts,cts}'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      // `Later<void>` is this code's word for work that is done now or soon, and it is passed along as a value.
      '@typescript-eslint/no-confusing-void-expression': 'off',
      '@typescript-eslint/no-meaningless-void-operator': 'off',
    },
  },
  {
    files: ['src/**/*.{ts,cts}'],
    ignores: ['src/sys/libc.ts'],
    rules: { 'no-restricted-imports': ['error', { name: 'koffi', message: 'System calls belong in src/sys.' }] },
  },
  {
    files: ['src/**/*.ts'],
    ignores: ['src/change/**'],
    rules: { 'no-restricted-syntax': ['error', NO_INTENT] },
  },
  {
    // rewrite/ and history/ also have files of their own on the disk. The files left out write for a handle,
    // a plan or a spool.
    files: ['src/{passthrough,views,files,carry,sharing}/**/*.ts'],
    ignores: ['src/files/{file-handle,end-write,set-id,bookmark}.ts', 'src/carry/{in-place,rename-over,copying}.ts'],
    rules: { 'no-restricted-syntax': ['error', NO_INTENT, ...NO_CHANGE] },
  },
);
