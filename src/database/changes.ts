import { sql } from 'kysely'
import { unavailable } from '../errors.js'
import type { Database, WriteJob } from './database.js'

const MAX_WAITING = 1000
const MAX_WAIT_MS = 4000

const lines = new WeakMap<Database, { last: Promise<unknown>; length: number }>()

/**
 * As `database.write`, for a job that reads communities or subscriptions and then writes them.
 * Nobody else changes them in between: on PostgreSQL every such change needs the counter's row.
 */
export async function changing<T>(database: Database, job: WriteJob<T>): Promise<T> {
  if (database.dialect === 'sqlite') return database.write(job)

  // They wait their turn here, since waiting for the row would take up every pooled connection.
  const line = lines.get(database) ?? { last: Promise.resolve(), length: 0 }
  lines.set(database, line)
  if (line.length >= MAX_WAITING) throw unavailable('overloaded')
  const deadline = performance.now() + MAX_WAIT_MS
  const turn = line.last.then(() => {
    if (performance.now() > deadline) throw unavailable('overloaded')
    return database.write(async (db) => {
      await sql`select from change_counter for update`.execute(db)
      return job(db)
    })
  })
  line.length++
  const leave = () => line.length--
  line.last = turn.then(leave, leave)
  return turn
}
