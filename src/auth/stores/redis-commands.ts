// The few Redis commands that the store needs, over either of the two common client libraries.
import { describeRootCause, storeUnavailable } from '../../lib/errors.js'

export const REDIS_STORE_TIMING = {
  /** Both libraries would otherwise hold a command for as long as they try to reconnect. */
  timeoutMs: 2000,
  /** A revocation that is not announced within this time is taken to have lost its writer. */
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

/** Each command touches one key, because a cluster refuses one whose keys are in different slots. */
export interface RedisCommands {
  /** Runs a Lua script. A cluster sends it to the key's primary, so it never reads stale data. */
  runScript(script: string, key: string, ...args: (string | number)[]): Promise<unknown>
  /** Creates a key that lasts `seconds`. Resolves to false if the key exists already. */
  createKey(key: string, seconds: number): Promise<boolean>
  hasKey(key: string): Promise<boolean>
}

/** Tells the two libraries apart by how they spell a command's name. */
export function createCommands(client: RedisClient | NodeRedisClient): RedisCommands {
  const methods: Partial<RedisClient & NodeRedisClient> = Object(client)
  if (typeof methods.hVals === 'function') return adaptNodeRedis(client as NodeRedisClient)
  if (typeof methods.hvals === 'function') return adaptIoredis(client as RedisClient)
  throw new TypeError('coves-auth: redisStore needs a client or cluster of ioredis or node-redis')
}

/** This uses no script for replay records, so the server can run as a user who may not run any. */
function adaptIoredis(client: RedisClient): RedisCommands {
  return {
    runScript: (script, key, ...args) => client.eval(script, 1, key, ...args.map(String)),
    createKey: async (key, seconds) => (await client.set(key, '1', 'EX', seconds, 'NX')) === 'OK',
    hasKey: async (key) => (await client.exists(key)) === 1,
  }
}

/** This uses scripts throughout, because the options of `set` differ between node-redis versions. */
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
export function waitForRedis<T>(work: Promise<T>): Promise<T> {
  const { timeoutMs } = REDIS_STORE_TIMING
  return new Promise((resolve, reject) => {
    function fail(error: unknown): void {
      reject(storeUnavailable(new Error(`Redis: ${describeRootCause(error)}`)))
    }
    const timer = setTimeout(fail, timeoutMs, `no answer in ${timeoutMs} ms`)
    work.then(resolve, fail).finally(() => clearTimeout(timer))
  })
}
