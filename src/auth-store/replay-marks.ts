import type { Redis } from 'ioredis'
import { sql } from 'kysely'
import type { ReplayMark, ReplayStore } from '../auth/store.js'
import { batched, jsonRows } from '../database/batch.js'
import type { Database } from '../database/database.js'
import { precompile } from '../database/precompile.js'
import { storeUnavailable } from '../errors.js'

export interface Marks extends ReplayStore {
  has(mark: ReplayMark): Promise<boolean>
}

export function replayStore(database: Database, redis: Redis | undefined): Marks {
  return redis ? new RedisReplayStore(redis) : new SqlReplayStore(database)
}

class SqlReplayStore implements Marks {
  readonly claim: Marks['claim']
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
    const columns = { key: 'text', expiresAt: 'bigint' } as const
    // In order of key, so that two replicas' statements cannot wait for each other.
    const insert = precompile<{ marks: string }, { key: string }>(({ marks }) => ({
      compile: () =>
        sql<{ key: string }>`insert into replay_marks (key, expires_at)
          select * from ${jsonRows<ReplayMark>(database.dialect, marks, columns)} as marks
          where true order by key on conflict do nothing returning key`.compile(database.read),
    }))
    this.claim = batched(async (marks: ReplayMark[]) => {
      const { rows } = await database.writeOne(insert({ marks: JSON.stringify(marks) }))
      const inserted = new Set(rows.map(({ key }) => key))
      // Of two claims of one key in this batch, only the first finds it.
      return marks.map(({ key }) => inserted.delete(key))
    })
  }

  async has({ key }: ReplayMark): Promise<boolean> {
    const query = this.#database.read
      .selectFrom('replay_marks')
      .select('key')
      .where('key', '=', key)
    return (await query.executeTakeFirst()) !== undefined
  }
}

class RedisReplayStore implements Marks {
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
  throw storeUnavailable(cause)
}
