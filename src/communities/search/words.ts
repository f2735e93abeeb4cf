// MOVED
export * from '../words.js'
