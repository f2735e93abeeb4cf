// A store in Redis. Its keys, each after the prefix, are:
//   mark:<key>     a replay record, which expires with its token
//   revoked:<did>  a hash of the DID's revocations, as JSON by their id
//   state          a hash of the DPoP nonce secret, a cursor that changes with each revocation,
//                  and a field for each revocation that is being written
import { randomBytes, randomInt } from 'node:crypto'
import {
  adaptRedisClient,
  awaitRedisReplyWithTimeout,
  type NodeRedisClient,
  REDIS_STORE_TIMING,
  type RedisClient,
} from './redis-commands.js'
import type { AuthStore, ReplayMark, ReplayStore, Revocation } from './store.js'

export type { NodeRedisClient, RedisClient }

/** The options of `redisStore`. */
export interface RedisStoreOptions {
  /** The start of every key's name. The default is `coves-auth:`. */
  prefix?: string
  /**
   * How many unexpired tokens and proofs one DID may use through one process, before it gets a 429.
   * The default is 50,000.
   */
  maxMarksPerDid?: number
}

/**
 * A store of replay records, each of which says that a single-use token or DPoP proof has been
 * used. It has an extra method that tests whether a record exists, without adding the record.
 */
export interface Marks extends ReplayStore {
  has(mark: ReplayMark): Promise<boolean>
}

/** A stored revocation. It may be deleted after `expiresAt`, in epoch seconds, or never if null. */
type Entry = Revocation & { expiresAt: number | null }

/**
 * A Lua fragment that sets the variable `nowMs` to the current time. It uses Redis's clock, so that
 * every process sees the same time.
 */
const READ_CLOCK = `
  local time = redis.call('time')
  local nowMs = time[1] * 1000 + time[2] / 1000`

/**
 * A Lua script that returns the shared DPoP nonce secret and the cursor, a number whose change
 * tells every process to drop its cached revocations. The first process to run the script supplies
 * the secret. A `writing:<cursor>` field that is past its deadline means that a process failed
 * while writing a revocation, so the script sets the cursor on that process's behalf.
 */
const READ_STATE = `${READ_CLOCK}
  if redis.call('hexists', KEYS[1], 'secret') == 0 then
    redis.call('hset', KEYS[1], 'secret', ARGV[1])
  end
  for _, field in ipairs(redis.call('hkeys', KEYS[1])) do
    local cursor = string.match(field, '^writing:(%d+)$')
    if cursor and tonumber(redis.call('hget', KEYS[1], field)) < nowMs then
      redis.call('hdel', KEYS[1], field)
      redis.call('hset', KEYS[1], 'cursor', cursor)
    end
  end
  return redis.call('hmget', KEYS[1], 'cursor', 'secret')`

/**
 * A Lua script that notes that a process has begun to write a revocation. The note holds a deadline
 * ARGV[2] milliseconds from now. If the write is still unfinished by then, the next poll stores
 * ARGV[1] as the cursor, a number whose change makes every process drop its cached revocations.
 */
const BEGIN_WRITE = `${READ_CLOCK}
  redis.call('hset', KEYS[1], 'writing:' .. ARGV[1], string.format('%d', nowMs + ARGV[2]))`

/**
 * A Lua script that runs after a revocation has been written. It deletes the `writing:` field that
 * marked the write as under way. It also sets the cursor, a number whose change makes every process
 * drop its cached revocations. The new cursor, ARGV[2], must differ from ARGV[1], because if the
 * write took too long, another process has already set the cursor to ARGV[1].
 */
const END_WRITE = `
  redis.call('hdel', KEYS[1], 'writing:' .. ARGV[1])
  redis.call('hset', KEYS[1], 'cursor', ARGV[2])`

const READ_ENTRIES = `return redis.call('hvals', KEYS[1])`

/**
 * A Lua script that adds a revocation to the Redis hash of a DID's revocations. It returns the
 * stored JSON, or nil if the DID is at its limit of revoked tokens. It also deletes the entries
 * that have expired by both the calling process's clock and Redis's, and sets the hash to expire
 * with its longest-lived entry.
 */
const ADD_ENTRY = `${READ_CLOCK}
  local json, limit = ARGV[1], tonumber(ARGV[3])
  local now = math.min(tonumber(ARGV[2]), math.floor(nowMs / 1000))
  local entry = cjson.decode(json)
  local function getExpiry(some)
    return some.expiresAt == cjson.null and math.huge or some.expiresAt
  end

  local tokenCount, lastExpiry = 0, getExpiry(entry)
  for _, storedJson in ipairs(redis.call('hvals', KEYS[1])) do
    local stored = cjson.decode(storedJson)
    if getExpiry(stored) < now then
      redis.call('hdel', KEYS[1], stored.id)
    else
      if stored.kind == 'token' then tokenCount = tokenCount + 1 end
      if stored.id == entry.id and stored.revokedAt > entry.revokedAt then json = storedJson end
      lastExpiry = math.max(lastExpiry, getExpiry(stored))
    end
  end
  if entry.kind == 'token' and tokenCount >= limit then return nil end

  redis.call('hset', KEYS[1], entry.id, json)
  if lastExpiry == math.huge then
    redis.call('persist', KEYS[1])
  else
    redis.call('expire', KEYS[1], string.format('%d', math.max(1, lastExpiry - now + 1)))
  end
  return json`

/**
 * Creates a store through which several processes share used tokens, DPoP nonces and revocations.
 * It takes a client or a cluster of ioredis or node-redis, which you connect and close yourself.
 * Redis must persist its data and evict none of it, or used and revoked tokens will be accepted
 * again.
 *
 * @example
 * ```ts
 * import { createAuth } from 'coves-auth/core'
 * import { redisStore } from 'coves-auth/redis'
 * import { Redis } from 'ioredis'
 *
 * export function createGuard(redisUrl: string) {
 *   return createAuth({ did: 'did:web:feed.example', store: redisStore(new Redis(redisUrl)) })
 * }
 * ```
 */
export function redisStore(
  client: RedisClient | NodeRedisClient,
  { prefix = 'coves-auth:', maxMarksPerDid }: RedisStoreOptions = {},
): AuthStore {
  const { runScript } = adaptRedisClient(client)
  const nonceSecret = randomBytes(32).toString('base64url')
  const stateKey = `${prefix}state`
  const getEntriesKey = (did: string) => `${prefix}revoked:${did}`

  /**
   * Stores a revocation, and then changes the cursor, a number that every process polls to learn
   * that its cached revocations are out of date. Redis Cluster cannot change both keys atomically,
   * so a note of the write is stored first. If this process dies halfway, the next process to poll
   * after the note's deadline changes the cursor instead.
   */
  async function storeRevocationAndAnnounceChange(
    did: string,
    entry: Entry,
    limit = 0,
  ): Promise<Entry | undefined> {
    // Other processes detect a new revocation by a change in this cursor. The cursor is random,
    // because a counter would repeat its values after Redis lost its data.
    const cursor = randomInt(1, 2 ** 47)
    const args = [JSON.stringify(entry), Math.floor(Date.now() / 1000), Math.min(limit, 1e9)]
    await runScript(BEGIN_WRITE, stateKey, cursor, REDIS_STORE_TIMING.writeDeadlineMs)
    const stored = await runScript(ADD_ENTRY, getEntriesKey(did), ...args)
    await runScript(END_WRITE, stateKey, cursor, cursor + 1)
    return stored ? JSON.parse(String(stored)) : undefined
  }

  return {
    nonceSecret,
    replays: { ...redisMarks(client, prefix), maxPerDid: maxMarksPerDid },
    revocations: {
      async of(did) {
        const stored = await awaitRedisReplyWithTimeout(runScript(READ_ENTRIES, getEntriesKey(did)))
        return (stored as unknown[]).map((json): Entry => JSON.parse(String(json)))
      },
      blockedServers: async () => [],
      addToken(did, id, expiresAt, limit) {
        const entry: Entry = { id, kind: 'token', revokedAt: Date.now(), expiresAt }
        return awaitRedisReplyWithTimeout(storeRevocationAndAnnounceChange(did, entry, limit))
      },
      addAll(did, at) {
        const entry: Entry = { id: 'all', kind: 'all', revokedAt: at, expiresAt: null }
        return awaitRedisReplyWithTimeout(
          storeRevocationAndAnnounceChange(did, entry),
        ) as Promise<Entry>
      },
    },
    async changes() {
      const state = await awaitRedisReplyWithTimeout(runScript(READ_STATE, stateKey, nonceSecret))
      const [cursor, secret] = state as unknown[]
      return { cursor: Number(cursor), nonceSecret: String(secret) }
    },
  }
}

/**
 * Creates a Redis store for only the records of used tokens and DPoP proofs. It is for a server
 * that keeps its revocations somewhere else.
 */
export function redisMarks(client: RedisClient | NodeRedisClient, prefix: string): Marks {
  const { createKey, hasKey } = adaptRedisClient(client)
  return {
    claim({ key, expiresAt }) {
      // The expiry is sent as a duration, so that it does not matter if Redis's clock differs.
      const seconds = Math.max(1, Math.ceil(expiresAt - Date.now() / 1000))
      return awaitRedisReplyWithTimeout(createKey(`${prefix}mark:${key}`, seconds))
    },
    has: ({ key }) => awaitRedisReplyWithTimeout(hasKey(`${prefix}mark:${key}`)),
  }
}
