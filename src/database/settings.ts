export { sharedSecret } from './database.js' // MOVED
