import type { Database, WriteJob } from './database.js'

// MOVED
export const changing = <T>(database: Database, job: WriteJob<T>) => database.writeExclusive(job)
