import t from 'tap';
import { behaviour } from './behaviour.js';

behaviour(t, 'fuse-napi');
