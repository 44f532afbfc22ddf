import { mount } from 'livefs';

const fs = await mount(process.argv[2]);
fs.file('now', () => Date.now());
console.log('ready');
