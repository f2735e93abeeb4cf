export { confirm, print, readDid, readToken } from './command.js' // MOVED
