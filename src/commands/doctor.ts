// A check resolves to what it found, or throws what is wrong and how to cure it.
import { sql } from 'kysely'
import { checkCommunities, checkKey, checkPds } from '../communities/pds/checks.js'
import { countStaleWords, reindex } from '../communities/search/reindex.js'
import { countWrongCounts, recount } from '../communities/subscriptions/counts.js'
import { type Config, fetchOptions } from '../config.js'
import type { Database } from '../database/database.js'
import { readFormat } from '../database/migrate.js'
import { openDatabase } from '../database/open.js'
import { openRedis, pingRedis } from '../database/redis.js'
import { checkStream } from '../indexer/consumer.js'
import { OperatorError, rootCause } from '../lib/errors.js'
import { answerError, type Fetch } from '../lib/http/fetch.js'
import { GuardedFetcher } from '../lib/http/guarded-fetch.js'
import { redisWarnings, settingWarnings } from '../warnings.js'
import { type Context, note, print, progress } from './command.js'

/** A token that is dated further ahead than this may be refused. */
const MAX_CLOCK_SKEW_S = 30
/** Well formed, and nobody's. */
const UNKNOWN_DID = `did:plc:${'2'.repeat(24)}`
const FIX = 'Run: coves-appview doctor --fix'

/** How many seconds this machine's clock is ahead of each other one. */
type Skews = Map<string, number>

/** Prints a line for each check. False if one fails. */
export async function doctor(config: Config, { fix = false }: { fix?: boolean }): Promise<boolean> {
  const passed = new Set<string>()
  let hasFailed = false
  async function check(name: string, needs: string | null, job: () => Promise<string>) {
    if (needs && !passed.has(needs)) return show('skip', name, `needs ${needs}`)
    try {
      show('ok', name, await job())
      passed.add(name)
    } catch (error) {
      show('FAIL', name, error instanceof OperatorError ? error.message : rootCause(error))
      hasFailed = true
    }
  }

  const fetcher = new GuardedFetcher(fetchOptions(config))
  const skews: Skews = new Map()
  // The first check adds the database, and each that uses it needs that one.
  const context = { config, fetch: readingClocks(fetcher.fetch, skews) } as Context
  try {
    // Every command has shown the near misses already.
    for (const warning of settingWarnings({ ...config, nearMisses: [] }))
      show('warn', 'settings', warning)
    await check('database', null, async () => {
      context.database = await openDatabase(config.database, {
        ...{ mustExist: true, mustWrite: true, patient: true, onProgress: note },
        upgrade: fix ? undefined : 'never',
      })
      return checkDatabase(context.database, skews)
    })
    await check('redis', null, () => checkRedis(config))
    await check('format', 'database', () => checkFormat(context.database))
    await check('directory', null, () => checkDirectory(context))
    await check('key', 'format', () => checkKey(context))
    await check('pds', 'format', () => checkPds(context))
    await check('stream', 'format', () => checkStream(context))
    await check('clock', null, () => checkClock(skews))
    await check('communities', 'pds', () =>
      checkCommunities(context, (text) => show('warn', 'communities', text), counting('accounts')),
    )
    await check('counts', 'format', () =>
      checkRows(context.database, 'subscriber counts', fix, fix ? recount : countWrongCounts),
    )
    await check('search', 'format', () =>
      checkRows(context.database, 'search words', fix, fix ? reindex : countStaleWords),
    )
  } finally {
    fetcher.close()
    await context.database?.close()
  }
  return !hasFailed
}

function show(verdict: 'ok' | 'warn' | 'skip' | 'FAIL', name: string, text: string): void {
  print(`${verdict.padEnd(4)}  ${name.padEnd(11)}  ${text}`)
}

function counting(what: string): (done: number, total: number) => void {
  const report = progress(note)
  return (done, total) => report(`checking ${what}: ${done} of ${total}`)
}

async function checkDatabase({ dialect, read: db, isPooled }: Database, skews: Skews) {
  if (dialect === 'postgres') {
    const query = sql<{ now: Date }>`select clock_timestamp() as now`
    for (const { now } of (await query.execute(db)).rows)
      skews.set('PostgreSQL', secondsSince(+now))
    return `PostgreSQL takes writes${isPooled ? ', behind a pooler' : ''}`
  }
  const verdict = await sql<{ quick_check: string }>`pragma quick_check(1)`
    .execute(db)
    .then(({ rows }) => rows[0]?.quick_check.replace(/\s+/g, ' '), rootCause)
  if (verdict === 'ok') return 'SQLite takes writes, and is undamaged'
  throw new OperatorError(`The SQLite file is damaged (${verdict}). Restore it from a backup`)
}

async function checkRedis({ redisUrl, instanceDid }: Config): Promise<string> {
  if (!redisUrl) return 'not set'
  const redis = await openRedis(redisUrl, instanceDid)
  try {
    await pingRedis(redis).catch(advise('Give Redis more memory or disk, or name its primary'))
    for (const warning of await redisWarnings(redis)) show('warn', 'redis', warning)
    return 'takes writes'
  } finally {
    redis.disconnect()
  }
}

async function checkFormat({ read: db, dialect }: Database): Promise<string> {
  const { name, pending, mustUpgradeAlone } = await readFormat(db, dialect)
  if (pending.length === 0) return String(name)
  const cure = mustUpgradeAlone ? "Stop every 0.1.0 server, then start this release's" : FIX
  throw new OperatorError(`${name} is older than ${pending.at(-1)}. Take a backup. ${cure}`)
}

async function checkDirectory({ config: { plcUrl }, fetch }: Context): Promise<string> {
  const cure = advise('Check PLC_DIRECTORY_URL, and that this machine can reach it with no proxy')
  const url = `${plcUrl}/${UNKNOWN_DID}`
  const response = await fetch(url).catch(cure)
  if (response.status !== 404) cure(answerError(url, response, []))
  return `${plcUrl} answers`
}

function readingClocks(fetch: Fetch, skews: Skews): Fetch {
  return async (url, options) => {
    const response = await fetch(url, options)
    const { date, age = 0 } = response.headers ?? {}
    // A cache in front may have kept the answer for a while.
    const time = Date.parse(String(date)) + 1000 * Number(age)
    if (time) skews.set(new URL(url).host, secondsSince(time))
    return response
  }
}

async function checkClock(skews: Skews): Promise<string> {
  for (const [other, seconds] of skews) {
    if (Math.abs(seconds) <= MAX_CLOCK_SKEW_S) continue
    throw new OperatorError(
      `This machine is ${Math.abs(seconds)} s ${seconds > 0 ? 'ahead of' : 'behind'} ${other}, so good tokens may be refused. Turn on NTP on both`,
    )
  }
  if (skews.size === 0) return 'there is no other clock to compare with'
  return `within ${MAX_CLOCK_SKEW_S} s of ${[...skews.keys()].join(', ')}`
}

/** `compare` gives the number of communities that are wrong, or with `fix` that were. */
async function checkRows(database: Database, what: string, fix: boolean, compare: typeof recount) {
  const wrong = await compare(database, counting(what))
  if (wrong === 0) return `${what} agree with their rows`
  const whose = `the ${what} of ${wrong} ${wrong === 1 ? 'community' : 'communities'}`
  if (fix) return `mended ${whose}`
  throw new OperatorError(`Rows disagree with ${whose}. ${FIX}`)
}

function secondsSince(time: number): number {
  return Math.round((Date.now() - time) / 1000)
}

function advise(cure: string): (error: unknown) => never {
  return (error) => {
    throw new OperatorError(`${rootCause(error).replace(/\.$/, '')}. ${cure}`)
  }
}
