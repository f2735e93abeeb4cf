export { precompile } from './batch.js' // MOVED
