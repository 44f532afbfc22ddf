export { attach } from './attach.js';
export { mount } from './mount.js';
export type * from './types.js';
