import { checkAllPasswordsDecrypt, checkDatabaseMatchesPds } from '../communities/pds/checks.js'
import { checkPdsSettings } from '../communities/pds/setup-checks.js'
import { countWrongSearchTerms, reindex } from '../communities/search/reindex.js'
import {
  countCommunitiesWithWrongCounts,
  fixWrongCounts,
} from '../communities/subscriptions/counts.js'
import { type Config, fetchOptions } from '../config.js'
import { type Database, isProgrammingError } from '../database/database.js'
import { openDatabase } from '../database/open.js'
import { checkHandleResolver, checkStream } from '../indexer/checks.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import type { Fetch } from '../lib/http/fetch.js'
import { GuardedFetcher } from '../lib/http/guarded-fetch.js'
import { readProbeKey } from '../probe.js'
import { findSettingWarnings } from '../warnings.js'
import { CouldNotTry, type Warn } from './checks/check.js'
import { ClockComparison } from './checks/clock.js'
import { getServerUrls, ServerChecks } from './checks/server.js'
import { checkCreators, checkCredentials, checkDirectory, checkIssuers } from './checks/sign-in.js'
import { checkDatabase, checkFormat, checkRedis, RUN_FIX } from './checks/stores.js'
import { type Context, createContext, createProgressPrinter, print, printNote } from './command.js'

interface DoctorOptions {
  /** Upgrades the database, and mends subscriber counts and search words. */
  fix?: boolean
  /** Receives each line of the report. The default writes it to standard output. */
  print?: (line: string) => void
}

/** Runs checks, and prints a line for each. */
class Report {
  hasFailed = false
  readonly #print: (line: string) => void

  constructor(print: (line: string) => void) {
    this.#print = print
  }

  /** Resolves to whether the check passed. */
  async run(name: string, check: (warn: Warn) => Promise<string>): Promise<boolean> {
    try {
      this.printLine('ok', name, await check((text) => this.printLine('warn', name, text)))
      return true
    } catch (error) {
      if (error instanceof CouldNotTry) {
        this.printLine('warn', name, error.message)
        return false
      }
      this.hasFailed = true
      this.printLine(
        'FAIL',
        name,
        error instanceof OperatorError ? error.message : describeRootCause(error),
      )
      if (isProgrammingError(error)) console.error(error)
      return false
    }
  }

  printLine(verdict: 'ok' | 'warn' | 'skip' | 'FAIL', name: string, text: string): void {
    this.#print(`${verdict.padEnd(4)}  ${name.padEnd(11)}  ${text}`)
  }
}

/**
 * Uses each setting for its real purpose, and prints what it finds. Resolves to false if a check
 * fails. Without `fix`, it changes nothing.
 */
export async function runDoctor(config: Config, options: DoctorOptions): Promise<boolean> {
  const { fix = false } = options
  const report = new Report(options.print ?? print)
  const serverOptions = fetchOptions(config)
  const operatorUrls = [...serverOptions.operatorUrls, ...getServerUrls(config)]
  const fetcher = new GuardedFetcher({ ...serverOptions, operatorUrls })
  const clocks = new ClockComparison()
  let database: Database | undefined
  try {
    // Misspelt names are left out, because every command prints those as it starts.
    for (const warning of findSettingWarnings({ ...config, nearMisses: [] })) {
      report.printLine('warn', 'settings', warning)
    }
    let probeKey: string | undefined
    const isUsable = await report.run('database', async (warn) => {
      database = await openForChecks(config, fix, warn)
      await clocks.readDatabaseClock(database)
      probeKey = await readProbeKey(database)
      return checkDatabase(config, database, warn)
    })
    const usable = isUsable ? database : undefined
    if (!usable) report.printLine('skip', 'format', 'needs database')
    const isCurrent = usable && (await report.run('format', () => checkFormat(usable)))
    const current = isCurrent ? usable : undefined
    await report.run('redis', (warn) => checkRedis(config, warn))

    await runServerChecks(report, config, fetcher.fetch, probeKey)
    const network = { config, fetch: clocks.wrapFetch(fetcher.fetch) }
    await report.run('directory', (warn) => checkDirectory(network, current, warn))
    await report.run('credentials', (warn) => checkCredentials(config, warn))
    await report.run('issuers', () => checkIssuers(network))
    // The clock of a creator's own host does not matter, so this fetch does not record it.
    await report.run('creators', (warn) => checkCreators({ config, fetch: fetcher.fetch }, warn))
    const isPdsUsable = await report.run('pds', (warn) => checkPdsSettings(network, warn))
    await report.run('stream', (warn) => checkStream({ ...network, database: current }, warn))
    await report.run('resolver', () => checkHandleResolver(network))
    await report.run('clock', () => clocks.check())

    const context = current && createContext(config, current, network.fetch)
    await runDataChecks(report, context, { isPdsUsable, fix })
  } finally {
    fetcher.close()
    await database?.close()
  }
  return !report.hasFailed
}

function openForChecks(config: Config, fix: boolean, onWarning: Warn): Promise<Database> {
  return openDatabase(config.database, {
    mustExist: true,
    mustWrite: true,
    patient: true,
    upgrade: fix ? undefined : 'never',
    onProgress: printNote,
    onWarning,
  })
}

async function runServerChecks(
  report: Report,
  config: Config,
  fetch: Fetch,
  probeKey: string | undefined,
): Promise<void> {
  const server = await ServerChecks.create({ config, fetch }, probeKey)
  await report.run('port', (warn) => server.checkPorts(warn))
  await report.run('url', (warn) => server.checkPublicUrl(warn))
  await report.run('did', () => server.checkDid())
}

/** Checks the stored data. `context` is undefined unless the database has this release's format. */
async function runDataChecks(
  report: Report,
  context: Context | undefined,
  { isPdsUsable, fix }: { isPdsUsable: boolean; fix: boolean },
): Promise<void> {
  if (!context) {
    for (const name of ['key', 'communities', 'counts', 'search']) {
      report.printLine('skip', name, 'needs format')
    }
    return
  }
  const { database } = context
  await report.run('key', () => checkAllPasswordsDecrypt(context))
  if (isPdsUsable) {
    const onProgress = createProgressReporter('accounts')
    await report.run('communities', (warn) => checkDatabaseMatchesPds(context, warn, onProgress))
  } else {
    report.printLine('skip', 'communities', 'needs pds')
  }
  await report.run('counts', () =>
    checkDerivedValues(
      database,
      'subscriber counts',
      fix,
      fix ? fixWrongCounts : countCommunitiesWithWrongCounts,
    ),
  )
  await report.run('search', () =>
    checkDerivedValues(database, 'search words', fix, fix ? reindex : countWrongSearchTerms),
  )
}

/**
 * Checks values that are computed from other rows. `countWrong` resolves to the number of
 * communities whose values are wrong. With `fix`, it has also mended them.
 */
async function checkDerivedValues(
  database: Database,
  what: string,
  fix: boolean,
  countWrong: typeof fixWrongCounts,
): Promise<string> {
  const wrongCount = await countWrong(database, createProgressReporter(what))
  if (wrongCount === 0) return `${what} agree with their rows`
  const values = `the ${what} of ${wrongCount} ${wrongCount === 1 ? 'community' : 'communities'}`
  if (fix) return `mended ${values}`
  throw new OperatorError(`Rows disagree with ${values}. ${RUN_FIX}`)
}

function createProgressReporter(what: string): (done: number, total: number) => void {
  const show = createProgressPrinter(printNote)
  return (done, total) => show(`checking ${what}: ${done} of ${total}`)
}
