import type { Redis } from 'ioredis'
import type { CompiledQuery } from 'kysely'
import type { ReplayMark, ReplayStore } from '../auth/store.js'
import { changedRows, type Database } from '../database/database.js'
import { precompile } from '../database/precompile.js'
import { unavailable } from '../errors.js'

export function replayStore(database: Database, redis: Redis | undefined): ReplayStore {
  return redis ? new RedisReplayStore(redis) : new SqlReplayStore(database)
}

class SqlReplayStore implements ReplayStore {
  readonly #database: Database
  readonly #insert: (mark: ReplayMark) => CompiledQuery

  constructor(database: Database) {
    this.#database = database
    this.#insert = precompile<ReplayMark, unknown>(({ key, expiresAt }) =>
      database.read
        .insertInto('replay_marks')
        .values({ key, expires_at: expiresAt })
        .onConflict((conflict) => conflict.doNothing()),
    )
  }

  async claim(mark: ReplayMark): Promise<boolean> {
    return changedRows(await this.#database.writeOne(this.#insert(mark)))
  }

  async has({ key }: ReplayMark): Promise<boolean> {
    const query = this.#database.read
      .selectFrom('replay_marks')
      .select('key')
      .where('key', '=', key)
    return (await query.executeTakeFirst()) !== undefined
  }
}

class RedisReplayStore implements ReplayStore {
  readonly #redis: Redis

  constructor(redis: Redis) {
    this.#redis = redis
  }

  async claim({ key, expiresAt }: ReplayMark): Promise<boolean> {
    // A duration rather than a time, so that Redis's clock does not matter.
    const seconds = Math.max(1, Math.ceil(expiresAt - Date.now() / 1000))
    return (await this.#redis.set(`mark:${key}`, 1, 'EX', seconds, 'NX').catch(outage)) === 'OK'
  }

  async has({ key }: ReplayMark): Promise<boolean> {
    return (await this.#redis.exists(`mark:${key}`).catch(outage)) === 1
  }
}

function outage(cause: unknown): never {
  throw unavailable('store_unavailable', cause)
}
