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
import {
  checkAcceptedCredentialKinds,
  checkCreatorDidsResolve,
  checkPlcDirectory,
  checkTrustedIssuerKeys,
} from './checks/sign-in.js'
import { checkDatabase, checkNoPendingMigrations, checkRedis, RUN_FIX } from './checks/stores.js'
import {
  type Context,
  createContext,
  createProgressPrinter,
  print,
  printToStderr,
} from './command.js'

interface DoctorOptions {
  /**
   * Whether to repair problems as well as report them. If true, the `doctor` command migrates the
   * database, and corrects the communities' subscriber counts and the search index.
   */
  fix?: boolean
  /** The function that outputs each line of the report. The default writes to standard output. */
  print?: (line: string) => void
}

/**
 * Runs the `doctor` command's checks, prints each result, and remembers whether any check failed.
 */
class Report {
  hasFailed = false
  readonly #print: (line: string) => void

  constructor(print: (line: string) => void) {
    this.#print = print
  }

  /** Runs one check, and prints its warnings and result under `name`. Returns whether it passed. */
  async runCheck(name: string, check: (warn: Warn) => Promise<string>): Promise<boolean> {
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
 * Runs the `doctor` command, which tests a deployment by using its settings as the server would: it
 * opens the database, calls the PDS, and so on. Prints a line for each check, and returns false if
 * any check fails. It changes nothing unless `options.fix` is set.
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
    // `nearMisses` holds the warnings about misspelt environment variables. Leave those out here,
    // because every command has already printed them when it loaded the settings.
    for (const warning of findSettingWarnings({ ...config, nearMisses: [] })) {
      report.printLine('warn', 'settings', warning)
    }
    let probeKey: string | undefined
    const isUsable = await report.runCheck('database', async (warn) => {
      database = await openDatabaseForDoctor(config, fix, warn)
      await clocks.recordDatabaseClock(database)
      probeKey = await readProbeKey(database)
      return checkDatabase(config, database, warn)
    })
    const usable = isUsable ? database : undefined
    if (!usable) report.printLine('skip', 'format', 'needs database')
    const isCurrent =
      usable && (await report.runCheck('format', () => checkNoPendingMigrations(usable)))
    const current = isCurrent ? usable : undefined
    await report.runCheck('redis', (warn) => checkRedis(config, warn))

    await runServerChecks(report, config, fetcher.fetch, probeKey)
    const network = { config, fetch: clocks.wrapFetchToRecordClocks(fetcher.fetch) }
    await report.runCheck('directory', (warn) => checkPlcDirectory(network, current, warn))
    await report.runCheck('credentials', (warn) => checkAcceptedCredentialKinds(config, warn))
    await report.runCheck('issuers', () => checkTrustedIssuerKeys(network))
    // This check uses the plain fetch, which does not record servers' clocks for the `clock` check.
    // It contacts the hosts of users' did:web documents, and their clocks do not matter.
    await report.runCheck('creators', (warn) =>
      checkCreatorDidsResolve({ config, fetch: fetcher.fetch }, warn),
    )
    const isPdsUsable = await report.runCheck('pds', (warn) => checkPdsSettings(network, warn))
    await report.runCheck('stream', (warn) => checkStream({ ...network, database: current }, warn))
    await report.runCheck('resolver', () => checkHandleResolver(network))
    await report.runCheck('clock', () => clocks.checkClockSkew())

    const context = current && createContext(config, current, network.fetch)
    await runDataChecks(report, context, { isPdsUsable, fix })
  } finally {
    fetcher.close()
    await database?.close()
  }
  return !report.hasFailed
}

function openDatabaseForDoctor(config: Config, fix: boolean, onWarning: Warn): Promise<Database> {
  return openDatabase(config.database, {
    mustExist: true,
    mustWrite: true,
    patient: true,
    upgrade: fix ? undefined : 'never',
    onProgress: printToStderr,
    onWarning,
  })
}

async function runServerChecks(
  report: Report,
  config: Config,
  fetch: Fetch,
  probeKey: string | undefined,
): Promise<void> {
  const server = await ServerChecks.createByProbingServer({ config, fetch }, probeKey)
  await report.runCheck('port', (warn) => server.checkPorts(warn))
  await report.runCheck('url', (warn) => server.checkPublicUrl(warn))
  await report.runCheck('did', () => server.checkInstanceDidDocument())
}

/**
 * Runs the `doctor` command's checks of the data in the database. `context` is undefined if the
 * database is unusable or has pending migrations, and the checks are then reported as skipped.
 */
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
  await report.runCheck('key', () => checkAllPasswordsDecrypt(context))
  if (isPdsUsable) {
    const onProgress = createProgressReporter('accounts')
    await report.runCheck('communities', (warn) =>
      checkDatabaseMatchesPds(context, warn, onProgress),
    )
  } else {
    report.printLine('skip', 'communities', 'needs pds')
  }
  await report.runCheck('counts', () =>
    checkDerivedValues(
      database,
      'subscriber counts',
      fix,
      fix ? fixWrongCounts : countCommunitiesWithWrongCounts,
    ),
  )
  await report.runCheck('search', () =>
    checkDerivedValues(database, 'search words', fix, fix ? reindex : countWrongSearchTerms),
  )
}

/**
 * Checks stored values that are computed from other rows, such as subscriber counts. `countWrong`
 * returns the number of communities whose values are wrong. If `fix` is true, the caller must pass
 * a `countWrong` that also corrects the values, and the check then reports them as repaired.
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
  const show = createProgressPrinter(printToStderr)
  return (done, total) => show(`checking ${what}: ${done} of ${total}`)
}
