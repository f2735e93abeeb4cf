import { randomBytes, randomInt } from 'node:crypto'
import { rootCause, storeUnavailable } from '../../lib/errors.js'
import type { AuthStore, ReplayMark, ReplayStore, Revocation } from './store.js'

/** By default ioredis holds a command for as long as it tries to reconnect. */
const TIMEOUT_MS = 2000

/** The part of an ioredis client that is used. */
export interface RedisClient {
  set(key: string, value: string, ex: 'EX', seconds: number, nx: 'NX'): Promise<'OK' | null>
  exists(key: string): Promise<number>
  hvals(key: string): Promise<string[]>
  eval(script: string, keyCount: number, ...keysAndArguments: string[]): Promise<unknown>
}

export interface RedisStoreOptions {
  /** Starts every key. The default is `coves-auth:`. */
  prefix?: string
}

export interface Marks extends ReplayStore {
  has(mark: ReplayMark): Promise<boolean>
}

/** `expiresAt` is in epoch seconds, or null for never. */
type Row = Revocation & { expiresAt: number | null }

/** Gives the cursor and the nonce secret, which the first process to ask chooses. */
const READ_STATE = `
  if redis.call('hexists', KEYS[1], 'secret') == 0 then
    redis.call('hset', KEYS[1], 'secret', ARGV[1])
  end
  return redis.call('hmget', KEYS[1], 'cursor', 'secret')`

/** Adds a row to a DID's hash and drops its expired ones. The hash lasts as long as its last row. */
const ADD_REVOCATION = `
  local text, now, limit = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
  local row = cjson.decode(text)
  local function ends(some) return some.expiresAt == cjson.null and math.huge or some.expiresAt end
  local tokens, last = 0, ends(row)
  for _, stored in ipairs(redis.call('hvals', KEYS[1])) do
    local other = cjson.decode(stored)
    if ends(other) < now then
      redis.call('hdel', KEYS[1], other.id)
    else
      if other.kind == 'token' then tokens = tokens + 1 end
      if other.id == row.id and other.revokedAt > row.revokedAt then text = stored end
      last = math.max(last, ends(other))
    end
  end
  if row.kind == 'token' and tokens >= limit then return false end
  redis.call('hset', KEYS[1], row.id, text)
  if last == math.huge then redis.call('persist', KEYS[1])
  else redis.call('expire', KEYS[1], string.format('%d', math.max(1, last - now + 1))) end
  redis.call('hset', KEYS[2], 'cursor', ARGV[4])
  return text`

/** A store that several processes share: used tokens, DPoP nonces and revocations. */
export function redisStore(
  client: RedisClient,
  { prefix = 'coves-auth:' }: RedisStoreOptions = {},
): AuthStore {
  if (typeof client?.hvals !== 'function') throw new TypeError('redisStore needs an ioredis client')
  const nonceSecret = randomBytes(32).toString('base64url')
  const state = `${prefix}state`
  const keyOf = (did: string) => `${prefix}revoked:${did}`

  async function add(did: string, row: Row, limit = 0): Promise<Row | undefined> {
    // A count would repeat itself after Redis has lost its data.
    const cursor = randomInt(1, 2 ** 47)
    const values = [
      JSON.stringify(row),
      Math.floor(Date.now() / 1000),
      Math.min(limit, 1e9),
      cursor,
    ]
    const stored = await answer(
      client.eval(ADD_REVOCATION, 2, keyOf(did), state, ...values.map(String)),
    )
    return typeof stored === 'string' ? JSON.parse(stored) : undefined
  }

  return {
    nonceSecret,
    replays: redisMarks(client, prefix),
    revocations: {
      async of(did) {
        const rows = (await answer(client.hvals(keyOf(did)))).map((text): Row => JSON.parse(text))
        return rows.filter(({ expiresAt }) => expiresAt === null || expiresAt >= Date.now() / 1000)
      },
      blockedServers: async () => [],
      addToken: (did, id, expiresAt, limit) =>
        add(did, { id, kind: 'token', revokedAt: Date.now(), expiresAt }, limit),
      addAll: (did, at) =>
        add(did, { id: 'all', kind: 'all', revokedAt: at, expiresAt: null }) as Promise<Row>,
    },
    async changes() {
      const [cursor, secret] = (await answer(client.eval(READ_STATE, 1, state, nonceSecret))) as [
        string | null,
        string,
      ]
      return { cursor: Number(cursor), nonceSecret: secret }
    },
  }
}

export function redisMarks(client: RedisClient, prefix: string): Marks {
  return {
    async claim({ key, expiresAt }) {
      // A duration rather than a time, so that Redis's clock does not matter.
      const seconds = Math.max(1, Math.ceil(expiresAt - Date.now() / 1000))
      return (await answer(client.set(`${prefix}mark:${key}`, '1', 'EX', seconds, 'NX'))) === 'OK'
    },
    has: async ({ key }) => (await answer(client.exists(`${prefix}mark:${key}`))) === 1,
  }
}

function answer<T>(command: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const fail = (error: unknown) =>
      reject(storeUnavailable(new Error(`Redis: ${rootCause(error)}`)))
    const timer = setTimeout(fail, TIMEOUT_MS, `no answer in ${TIMEOUT_MS} ms`)
    command.then(resolve, fail).finally(() => clearTimeout(timer))
  })
}
