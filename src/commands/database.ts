import type { Config } from '../config.js'
import type { Database, OpenOptions } from '../database/database.js'
import { withContext } from './command.js'

// MOVED
export const withDatabase = <T>(
  config: Config,
  job: (database: Database) => Promise<T>,
  options?: OpenOptions,
) => withContext(config, ({ database }) => job(database), options)
