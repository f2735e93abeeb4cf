// The few Redis commands that the store needs, over either of the two common client libraries.
import { describeRootCause, storeUnavailable } from '../../lib/errors.js'

export const REDIS_STORE_TIMING = {
  /**
   * How long to wait for Redis. Without a timeout, ioredis and node-redis would keep a command
   * waiting for as long as they try to reconnect.
   */
  timeoutMs: 2000,
  /**
   * How long a process may take to finish writing a revocation. After that it is assumed to have
   * died, and the next process to poll Redis signals the change to all the others.
   */
  writeDeadlineMs: 10_000,
}

/** The methods of an ioredis `Redis` or `Cluster` that the store uses. */
export interface RedisClient {
  set(key: string, value: string, ex: 'EX', seconds: number, nx: 'NX'): Promise<'OK' | null>
  exists(key: string): Promise<number>
  hvals(key: string): Promise<string[]>
  eval(script: string, keyCount: number, ...keysAndArguments: string[]): Promise<unknown>
}

/** The methods of a node-redis client or cluster that the store uses. */
export interface NodeRedisClient {
  hVals(key: string): Promise<unknown>
  eval(script: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>
}

/**
 * The Redis operations that the store needs. Each one touches a single key, because Redis Cluster
 * refuses a command whose keys are in different hash slots.
 */
export interface RedisCommands {
  /** Runs a Lua script. A cluster sends it to the key's primary, so it never reads stale data. */
  runScript(script: string, key: string, ...args: (string | number)[]): Promise<unknown>
  /**
   * Creates a key that expires after the given number of seconds. Resolves to false if the key
   * exists already.
   */
  createKey(key: string, seconds: number): Promise<boolean>
  hasKey(key: string): Promise<boolean>
}

/**
 * Wraps an ioredis or node-redis client in one common interface. The library is recognised by its
 * spelling of one method: node-redis has `hVals`, and ioredis has `hvals`.
 */
export function adaptRedisClient(client: RedisClient | NodeRedisClient): RedisCommands {
  const methods: Partial<RedisClient & NodeRedisClient> = Object(client)
  if (typeof methods.hVals === 'function') return adaptNodeRedis(client as NodeRedisClient)
  if (typeof methods.hvals === 'function') return adaptIoredis(client as RedisClient)
  throw new TypeError('coves-auth: redisStore needs a client or cluster of ioredis or node-redis')
}

/**
 * Adapts an ioredis client. `createKey` and `hasKey` use plain commands and no Lua, so a server
 * that needs only those two can connect as a Redis user who is not allowed to run scripts.
 */
function adaptIoredis(client: RedisClient): RedisCommands {
  return {
    runScript: (script, key, ...args) => client.eval(script, 1, key, ...args.map(String)),
    createKey: async (key, seconds) => (await client.set(key, '1', 'EX', seconds, 'NX')) === 'OK',
    hasKey: async (key) => (await client.exists(key)) === 1,
  }
}

/**
 * Adapts a node-redis client. Every operation is a Lua script, because the options of the client's
 * `set` method differ between versions of node-redis.
 */
function adaptNodeRedis(client: NodeRedisClient): RedisCommands {
  const runScript: RedisCommands['runScript'] = (script, key, ...args) =>
    client.eval(script, { keys: [key], arguments: args.map(String) })
  const create = "return redis.call('set', KEYS[1], '1', 'EX', ARGV[1], 'NX') and 1 or 0"
  return {
    runScript,
    createKey: async (key, seconds) => Number(await runScript(create, key, seconds)) === 1,
    hasKey: async (key) =>
      Number(await runScript("return redis.call('exists', KEYS[1])", key)) === 1,
  }
}

/** Waits for Redis for a limited time. A failure or a timeout rejects with a 503. */
export function awaitRedisReplyWithTimeout<T>(work: Promise<T>): Promise<T> {
  const { timeoutMs } = REDIS_STORE_TIMING
  return new Promise((resolve, reject) => {
    function rejectAsUnavailable(error: unknown): void {
      reject(storeUnavailable(new Error(`Redis: ${describeRootCause(error)}`)))
    }
    const timer = setTimeout(rejectAsUnavailable, timeoutMs, `no answer in ${timeoutMs} ms`)
    work.then(resolve, rejectAsUnavailable).finally(() => clearTimeout(timer))
  })
}
