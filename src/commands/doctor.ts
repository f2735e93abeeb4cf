import { checkAllPasswordsDecrypt, checkDatabaseMatchesPds } from '../communities/pds/checks.js'
import { checkPdsSettings } from '../communities/pds/setup-checks.js'
import { countWrongSearchTexts, rebuildAllSearchTexts } from '../communities/search/reindex.js'
import {
  countWrongSubscriberCounts,
  fixWrongSubscriberCounts,
} from '../communities/subscriptions/counts.js'
import { type Config, fetchOptions } from '../config.js'
import { type Database, isProgrammingError } from '../database/database.js'
import { openDatabase } from '../database/open.js'
import { probeEventStream, probeHandleResolver } from '../indexer/checks.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import type { Fetch } from '../lib/http/fetch.js'
import { GuardedFetcher } from '../lib/http/guarded-fetch.js'
import { deriveProbeKeyFromStoredSecret } from '../probe.js'
import { findSettingWarnings } from '../warnings.js'
import { CouldNotTry, type Warn } from './checks/check.js'
import { ClockComparison } from './checks/clock.js'
import { listAppViewAndDidDocumentUrls, ServerChecks } from './checks/server.js'
import {
  checkAuthCredentialsSetting,
  checkCreatorDidsResolve,
  checkPlcDirectory,
  checkTrustedIssuerKeys,
} from './checks/sign-in.js'
import {
  checkDatabaseIsWritableAndIntact,
  checkNoPendingMigrations,
  checkRedisIsWritable,
  RUN_FIX,
} from './checks/stores.js'
import {
  type Context,
  createCommandContext,
  createThrottledProgressPrinter,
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

  /**
   * Runs one check, and prints its warnings and result under the given name. Returns whether the
   * check passed.
   */
  async runCheckAndPrintResult(
    name: string,
    check: (warn: Warn) => Promise<string>,
  ): Promise<boolean> {
    try {
      this.printCheckResult(
        'ok',
        name,
        await check((text) => this.printCheckResult('warn', name, text)),
      )
      return true
    } catch (error) {
      if (error instanceof CouldNotTry) {
        this.printCheckResult('warn', name, error.message)
        return false
      }
      this.hasFailed = true
      this.printCheckResult(
        'FAIL',
        name,
        error instanceof OperatorError ? error.message : describeRootCause(error),
      )
      if (isProgrammingError(error)) console.error(error)
      return false
    }
  }

  printCheckResult(verdict: 'ok' | 'warn' | 'skip' | 'FAIL', name: string, text: string): void {
    this.#print(`${verdict.padEnd(4)}  ${name.padEnd(11)}  ${text}`)
  }
}

/**
 * Runs the `doctor` command, which tests a deployment by using its settings as the server would: it
 * opens the database, calls the PDS, and so on. Prints a line for each check, and returns false if
 * any check fails. It changes nothing unless `options.fix` is set.
 */
export async function runDoctorCommand(config: Config, options: DoctorOptions): Promise<boolean> {
  const { fix = false } = options
  const report = new Report(options.print ?? print)
  const serverOptions = fetchOptions(config)
  const operatorUrls = [...serverOptions.operatorUrls, ...listAppViewAndDidDocumentUrls(config)]
  const fetcher = new GuardedFetcher({ ...serverOptions, operatorUrls })
  const clocks = new ClockComparison()
  let database: Database | undefined
  try {
    // `nearMisses` holds the warnings about misspelt environment variables. Leave those out here,
    // because every command has already printed them when it loaded the settings.
    for (const warning of findSettingWarnings({ ...config, nearMisses: [] })) {
      report.printCheckResult('warn', 'settings', warning)
    }
    let probeKey: string | undefined
    const isUsable = await report.runCheckAndPrintResult('database', async (warn) => {
      database = await openDatabaseForDoctor(config, fix, warn)
      await clocks.recordPostgresClockSkew(database)
      probeKey = await deriveProbeKeyFromStoredSecret(database)
      return checkDatabaseIsWritableAndIntact(config, database, warn)
    })
    const usable = isUsable ? database : undefined
    if (!usable) report.printCheckResult('skip', 'format', 'needs database')
    const isCurrent =
      usable &&
      (await report.runCheckAndPrintResult('format', () => checkNoPendingMigrations(usable)))
    const current = isCurrent ? usable : undefined
    await report.runCheckAndPrintResult('redis', (warn) => checkRedisIsWritable(config, warn))

    await runServerReachabilityChecks(report, config, fetcher.fetch, probeKey)
    const network = { config, fetch: clocks.wrapFetchToRecordClockSkew(fetcher.fetch) }
    await report.runCheckAndPrintResult('directory', (warn) =>
      checkPlcDirectory(network, current, warn),
    )
    await report.runCheckAndPrintResult('credentials', (warn) =>
      checkAuthCredentialsSetting(config, warn),
    )
    await report.runCheckAndPrintResult('issuers', () => checkTrustedIssuerKeys(network))
    // This check uses the plain fetch, which does not record servers' clocks for the `clock` check.
    // It contacts the hosts of users' did:web documents, and their clocks do not matter.
    await report.runCheckAndPrintResult('creators', (warn) =>
      checkCreatorDidsResolve({ config, fetch: fetcher.fetch }, warn),
    )
    const isPdsUsable = await report.runCheckAndPrintResult('pds', (warn) =>
      checkPdsSettings(network, warn),
    )
    await report.runCheckAndPrintResult('stream', (warn) =>
      probeEventStream({ ...network, database: current }, warn),
    )
    await report.runCheckAndPrintResult('resolver', () => probeHandleResolver(network))
    await report.runCheckAndPrintResult('clock', () => clocks.checkClockSkew())

    const context = current && createCommandContext(config, current, network.fetch)
    await runStoredDataChecks(report, context, { isPdsUsable, fix })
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

async function runServerReachabilityChecks(
  report: Report,
  config: Config,
  fetch: Fetch,
  probeKey: string | undefined,
): Promise<void> {
  const server = await ServerChecks.probeServerAndCreateChecks({ config, fetch }, probeKey)
  await report.runCheckAndPrintResult('port', (warn) => server.checkPortsAreServingOrFree(warn))
  await report.runCheckAndPrintResult('url', (warn) => server.checkPublicUrl(warn))
  await report.runCheckAndPrintResult('did', () => server.checkInstanceDidDocument())
}

/**
 * Runs the `doctor` command's checks of the data in the database. The `context` parameter is
 * undefined if the database is unusable or has pending migrations, and the checks are then reported
 * as skipped.
 */
async function runStoredDataChecks(
  report: Report,
  context: Context | undefined,
  { isPdsUsable, fix }: { isPdsUsable: boolean; fix: boolean },
): Promise<void> {
  if (!context) {
    for (const name of ['key', 'communities', 'counts', 'search']) {
      report.printCheckResult('skip', name, 'needs format')
    }
    return
  }
  const { database } = context
  await report.runCheckAndPrintResult('key', () => checkAllPasswordsDecrypt(context))
  if (isPdsUsable) {
    const onProgress = createCheckProgressPrinter('accounts')
    await report.runCheckAndPrintResult('communities', (warn) =>
      checkDatabaseMatchesPds(context, warn, onProgress),
    )
  } else {
    report.printCheckResult('skip', 'communities', 'needs pds')
  }
  await report.runCheckAndPrintResult('counts', () =>
    checkOrFixDerivedCommunityData(
      database,
      'subscriber counts',
      fix,
      fix ? fixWrongSubscriberCounts : countWrongSubscriberCounts,
    ),
  )
  await report.runCheckAndPrintResult('search', () =>
    checkOrFixDerivedCommunityData(
      database,
      'search words',
      fix,
      fix ? rebuildAllSearchTexts : countWrongSearchTexts,
    ),
  )
}

/**
 * Checks a value that is stored for each community but computed from other rows, such as its
 * subscriber count. The `countWrong` callback returns the number of communities whose value is
 * wrong. Any wrong value makes this function throw, unless the `fix` parameter is true. In that
 * case the callback must also correct the values, and the returned line reports them as repaired.
 */
async function checkOrFixDerivedCommunityData(
  database: Database,
  what: string,
  fix: boolean,
  countWrong: typeof fixWrongSubscriberCounts,
): Promise<string> {
  const wrongCount = await countWrong(database, createCheckProgressPrinter(what))
  if (wrongCount === 0) return `${what} agree with their rows`
  const values = `the ${what} of ${wrongCount} ${wrongCount === 1 ? 'community' : 'communities'}`
  if (fix) return `mended ${values}`
  throw new OperatorError(`Rows disagree with ${values}. ${RUN_FIX}`)
}

function createCheckProgressPrinter(what: string): (done: number, total: number) => void {
  const show = createThrottledProgressPrinter(printToStderr)
  return (done, total) => show(`checking ${what}: ${done} of ${total}`)
}
