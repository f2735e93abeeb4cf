#!/usr/bin/env node
import { Command, Option } from 'commander'
import {
  type Environment,
  listWarningsForIgnoredEnvVars,
  mergeEnvironmentWithEnvFile,
} from './config/environment.js'
import { type Config, loadConfig } from './config.js'
import { describeRootCause, OperatorError, XrpcError } from './lib/errors.js'
import { manifest } from './manifest.js'

/**
 * Loads the settings. It first warns of environment variables that the server ignores, because a
 * misspelt variable may be the reason why loading then fails.
 */
function loadConfigFromEnvironment(): Config {
  const env = mergeEnvironmentWithEnvFile()
  warnOfIgnoredVariables(env)
  return loadConfig(env)
}

function warnOfIgnoredVariables(env: Environment): void {
  for (const warning of listWarningsForIgnoredEnvVars(env)) console.error(`Warning: ${warning}`)
}

// Each command's module is imported only when that command runs, so that no command loads the code
// of the others.
const importCommunityCommands = () => import('./commands/community.js')
const importRevokeCommands = () => import('./commands/revoke.js')

const program = new Command(manifest.name)
  .description(`${manifest.description}.\nSettings come from the environment, then from .env.`)
  .version(manifest.version)
  .showHelpAfterError('(add --help for usage)')

program
  .command('serve', { isDefault: true })
  .description('run the server (the default)')
  .allowExcessArguments()
  .action(async (_options, { args: [unknown] }) => {
    if (unknown) program.error(`error: unknown command '${unknown}'`)
    const env = mergeEnvironmentWithEnvFile()
    try {
      const { startServerWithGracefulShutdown } = await import('./commands/serve.js')
      await startServerWithGracefulShutdown(loadConfig(env))
    } catch (error) {
      // The server normally logs warnings about ignored environment variables once it has started.
      // It failed to start, so print those warnings here.
      warnOfIgnoredVariables(env)
      throw error
    }
  })

program
  .command('check-token')
  .description("run the server's checks on a token, without using it up")
  .argument('[token]', 'read from standard input if absent or -')
  .option('-m, --method <nsid>', "the method to check for (default: the token's lxm, or create)")
  .action(async (token, { method }) => {
    const { diagnoseTokenAndPrintChecks } = await import('./commands/check-token.js')
    process.exitCode = (await diagnoseTokenAndPrintChecks(
      loadConfigFromEnvironment(),
      token,
      method,
    ))
      ? 0
      : 1
  })

const revoke = program.command('revoke').description('revoke tokens, or block a DID or an issuer')
revoke
  .command('token')
  .description('revoke one token')
  .argument('[token]', 'read from standard input if absent or -')
  .action(async (token) =>
    (await importRevokeCommands()).revokeToken(loadConfigFromEnvironment(), token),
  )
revoke
  .command('did')
  .description('revoke every token issued to a DID so far')
  .argument('<did>')
  .action(async (did) =>
    (await importRevokeCommands()).revokeAllTokensOfDid(loadConfigFromEnvironment(), did),
  )
revoke
  .command('block')
  .description('refuse a DID, or all the users of an issuer or a PDS, until this is undone')
  .argument('<did-or-url>')
  .action(async (subject) =>
    (await importRevokeCommands()).blockDidOrServer(loadConfigFromEnvironment(), subject),
  )
revoke
  .command('list')
  .description('list revocations and blocks')
  .action(async () =>
    (await importRevokeCommands()).printRevocationList(loadConfigFromEnvironment()),
  )
revoke
  .command('undo')
  .description('remove a revocation or block')
  .argument('<id>', 'as shown by list')
  .action(async (id) =>
    (await importRevokeCommands()).undoRevocation(loadConfigFromEnvironment(), id),
  )

const YES = ['-y, --yes', 'do not ask for confirmation'] as const
/**
 * A hidden `--yes` option that does nothing. Commands that never ask for confirmation accept it, so
 * that a script can always pass `--yes`.
 */
const IGNORED_YES = new Option(...YES).hideHelp()
const REFERENCE = ['<reference>', 'a DID, a handle, a name or name@domain'] as const

const community = program
  .command('community')
  .description('list, hide, hand over, adopt or delete communities')
community
  .command('list')
  .description('list every community, the hidden ones too')
  .option('--creator <did>', 'only those of this creator')
  .action(async ({ creator }) =>
    (await importCommunityCommands()).printCommunityList(loadConfigFromEnvironment(), creator),
  )
community
  .command('takedown')
  .description('hide a community from everyone, here and on PDS_URL, without deleting its data')
  .argument(...REFERENCE)
  .addOption(IGNORED_YES)
  .action(async (reference) =>
    (await importCommunityCommands()).takeDownCommunity(loadConfigFromEnvironment(), reference),
  )
community
  .command('restore')
  .description('undo a takedown')
  .argument(...REFERENCE)
  .addOption(IGNORED_YES)
  .action(async (reference) =>
    (await importCommunityCommands()).liftCommunityTakedown(loadConfigFromEnvironment(), reference),
  )
community
  .command('transfer')
  .description("make someone else a community's creator")
  .argument(...REFERENCE)
  .argument('<did>', 'the new creator')
  .addOption(IGNORED_YES)
  .action(async (reference, did) =>
    (await importCommunityCommands()).transferCommunity(
      loadConfigFromEnvironment(),
      reference,
      did,
    ),
  )
community
  .command('adopt')
  .description('take over a community on PDS_URL that the database lacks, or cannot sign in to')
  .argument('<reference>', 'its handle or DID')
  .addOption(IGNORED_YES)
  .action(async (reference) =>
    (await importCommunityCommands()).adoptCommunityOrResetLoginAndSync(
      loadConfigFromEnvironment(),
      reference,
    ),
  )
community
  .command('delete')
  .description('delete a community for good; its name stays taken')
  .argument(...REFERENCE)
  .option(...YES)
  .action(async (reference, options) =>
    (await importCommunityCommands()).deleteCommunity(
      loadConfigFromEnvironment(),
      reference,
      options,
    ),
  )

program
  .command('erase')
  .description('delete the stored data about a person, and list the communities that they created')
  .argument('<did>')
  .option(...YES)
  .action(async (did, options) =>
    (await import('./commands/erase.js')).eraseAccountData(
      loadConfigFromEnvironment(),
      did,
      options,
    ),
  )

program
  .command('rotate-key')
  .description("encrypt the communities' stored PDS passwords again, with ENCRYPTION_KEY")
  .option('--lost', 'set new passwords for the accounts whose stored password cannot be decrypted')
  .option(...YES)
  .action(async (options) =>
    (await import('./commands/rotate-key.js')).rotateEncryptionKey(
      loadConfigFromEnvironment(),
      options,
    ),
  )

program
  .command('backfill')
  .description('read communities and subscriptions from their repositories')
  .argument('[did...]', "the accounts to read (default: all that the stream's source lists)")
  .option('--relay <url>', 'take the list of repositories from this relay or PDS')
  .action(async (dids, options) => {
    const { runBackfillCommand } = await import('./commands/backfill.js')
    process.exitCode = (await runBackfillCommand(loadConfigFromEnvironment(), dids, options))
      ? 0
      : 1
  })

program
  .command('doctor')
  .description('check that the deployment works, and say how to fix what does not')
  .option('--fix', 'upgrade the database, recount subscribers and rebuild search words')
  .action(async (options) => {
    const { runDoctorCommand } = await import('./commands/doctor.js')
    process.exitCode = (await runDoctorCommand(loadConfigFromEnvironment(), options)) ? 0 : 1
  })

program
  .command('backup')
  .description('copy the SQLite database, also while a server is writing to it')
  .argument('<file>', 'must not exist yet')
  .action(async (file) =>
    (await import('./commands/backup.js')).backUpSqliteDatabase(loadConfigFromEnvironment(), file),
  )

program
  .command('copy-database')
  .description('copy a SQLite database into an empty PostgreSQL one')
  .argument('<from>', 'sqlite:<path>')
  .argument('<to>', 'a postgres:// URL')
  .action(async (from, to) =>
    (await import('./commands/copy-database.js')).runCopyDatabaseCommand(from, to),
  )

// Exit with code 1 if a write to standard output failed, for example on a full disk. `console.log`
// ignores such failures, so a script would otherwise mistake partial output for complete output.
program.hook('preAction', (_program, command) => {
  if (command.name() === 'serve') return
  let failure: string | undefined
  process.stdout.on('error', ({ code }) => {
    if (code !== 'EPIPE') failure = code
  })
  process.on('exit', () => {
    if (!failure) return
    console.error(`standard output cannot be written: ${failure}`)
    process.exitCode = 1
  })
})

try {
  await program.parseAsync()
} catch (error) {
  if (error instanceof OperatorError) console.error(error.message)
  else if (error instanceof XrpcError)
    console.error(`${error.message} (${describeRootCause(error)})`)
  else throw error
  process.exitCode = 1
}
