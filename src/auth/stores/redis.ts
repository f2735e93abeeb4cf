// A store in Redis. Its keys, each after the prefix, are:
//   mark:<key>     a replay record, which expires with its token
//   revoked:<did>  a hash of the DID's revocations, as JSON by their id
//   state          a hash of the nonce secret, the cursor, and a field for each write under way
import { randomBytes, randomInt } from 'node:crypto'
import {
  createCommands,
  type NodeRedisClient,
  REDIS_STORE_TIMING,
  type RedisClient,
  waitForRedis,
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

/** A store of replay records that can also look for a record without adding it. */
export interface Marks extends ReplayStore {
  has(mark: ReplayMark): Promise<boolean>
}

/** `expiresAt` is in epoch seconds, or null for never. */
type Entry = Revocation & { expiresAt: number | null }

/** Lua that sets `nowMs` by Redis's clock, which every process shares. */
const READ_CLOCK = `
  local time = redis.call('time')
  local nowMs = time[1] * 1000 + time[2] / 1000`

/**
 * Returns the cursor and the nonce secret, which the first process to ask chooses. If a write is
 * past its deadline, its writer has died or lost Redis, so this moves the cursor on its behalf.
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

/** Notes that a write has begun, with a deadline and the cursor that announces it after that. */
const BEGIN_WRITE = `${READ_CLOCK}
  redis.call('hset', KEYS[1], 'writing:' .. ARGV[1], string.format('%d', nowMs + ARGV[2]))`

/**
 * Announces a finished write by moving the cursor, so that every process drops its cache. It takes
 * a new cursor, because a poll has already announced the noted one if the write was late.
 */
const END_WRITE = `
  redis.call('hdel', KEYS[1], 'writing:' .. ARGV[1])
  redis.call('hset', KEYS[1], 'cursor', ARGV[2])`

const READ_ENTRIES = `return redis.call('hvals', KEYS[1])`

/**
 * Adds an entry to a DID's hash and returns the stored JSON, or nothing if the DID is at its limit
 * of revoked tokens. It deletes the entries that have expired by both the caller's clock and
 * Redis's, and makes the hash last as long as its last entry.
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
 * Creates a store through which several processes share used tokens, DPoP nonces and sign-outs. It
 * takes a client or a cluster of ioredis or node-redis, which you connect and close yourself. Redis
 * must persist its data and evict none of it, or used and revoked tokens will pass again.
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
  const { runScript } = createCommands(client)
  const nonceSecret = randomBytes(32).toString('base64url')
  const stateKey = `${prefix}state`
  const getEntriesKey = (did: string) => `${prefix}revoked:${did}`

  /**
   * A cluster cannot change the entry and the cursor in one step. So the write is noted first, and
   * if this process stops halfway, another one's poll finds the note and moves the cursor.
   */
  async function addEntry(did: string, entry: Entry, limit = 0): Promise<Entry | undefined> {
    // The cursor is random, because a counter would repeat its values after Redis lost its data.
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
        const stored = await waitForRedis(runScript(READ_ENTRIES, getEntriesKey(did)))
        return (stored as unknown[]).map((json): Entry => JSON.parse(String(json)))
      },
      blockedServers: async () => [],
      addToken(did, id, expiresAt, limit) {
        const entry: Entry = { id, kind: 'token', revokedAt: Date.now(), expiresAt }
        return waitForRedis(addEntry(did, entry, limit))
      },
      addAll(did, at) {
        const entry: Entry = { id: 'all', kind: 'all', revokedAt: at, expiresAt: null }
        return waitForRedis(addEntry(did, entry)) as Promise<Entry>
      },
    },
    async changes() {
      const state = await waitForRedis(runScript(READ_STATE, stateKey, nonceSecret))
      const [cursor, secret] = state as unknown[]
      return { cursor: Number(cursor), nonceSecret: String(secret) }
    },
  }
}

/** Keeps only replay records in Redis, for a store that keeps its revocations somewhere else. */
export function redisMarks(client: RedisClient | NodeRedisClient, prefix: string): Marks {
  const { createKey, hasKey } = createCommands(client)
  return {
    claim({ key, expiresAt }) {
      // The expiry is sent as a duration, so that it does not matter if Redis's clock differs.
      const seconds = Math.max(1, Math.ceil(expiresAt - Date.now() / 1000))
      return waitForRedis(createKey(`${prefix}mark:${key}`, seconds))
    },
    has: ({ key }) => waitForRedis(hasKey(`${prefix}mark:${key}`)),
  }
}
