export { authOptions } from '../config.js' // MOVED
