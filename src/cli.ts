#!/usr/bin/env node
import { Command, Option } from 'commander'
import { type Environment, ignoredVariables, readEnvironment } from './config/environment.js'
import { type Config, loadConfig } from './config.js'
import { OperatorError, rootCause, XrpcError } from './lib/errors.js'
import { manifest } from './manifest.js'

/** The warnings come first, since a misspelt name may be why the settings or the command fail. */
function settings(): Config {
  const env = readEnvironment()
  warn(env)
  return loadConfig(env)
}

function warn(env: Environment): void {
  for (const warning of ignoredVariables(env)) console.error(`Warning: ${warning}`)
}

// Each command is imported when it runs, so that it loads only what it needs.
const moderating = () => import('./commands/community.js')
const revoking = () => import('./commands/revoke.js')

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
    const env = readEnvironment()
    try {
      const { serve } = await import('./commands/serve.js')
      await serve(loadConfig(env))
    } catch (error) {
      // A server that starts has them in its log.
      warn(env)
      throw error
    }
  })

program
  .command('check-token')
  .description("run the server's checks on a token, without using it up")
  .argument('[token]', 'read from standard input if absent or -')
  .option('-m, --method <nsid>', "the method to check for (default: the token's lxm, or create)")
  .action(async (token, { method }) => {
    const { checkToken } = await import('./commands/check-token.js')
    process.exitCode = (await checkToken(settings(), token, method)) ? 0 : 1
  })

const revoke = program.command('revoke').description('revoke tokens, or block a DID or an issuer')
revoke
  .command('token')
  .description('revoke one token')
  .argument('[token]', 'read from standard input if absent or -')
  .action(async (token) => (await revoking()).revokeToken(settings(), token))
revoke
  .command('did')
  .description('revoke every token issued to a DID so far')
  .argument('<did>')
  .action(async (did) => (await revoking()).revokeDid(settings(), did))
revoke
  .command('block')
  .description('refuse a DID, or everyone whom an issuer or PDS vouches for, until undone')
  .argument('<did-or-url>')
  .action(async (subject) => (await revoking()).block(settings(), subject))
revoke
  .command('list')
  .description('list revocations and blocks')
  .action(async () => (await revoking()).list(settings()))
revoke
  .command('undo')
  .description('remove a revocation or block')
  .argument('<id>', 'as shown by list')
  .action(async (id) => (await revoking()).undo(settings(), id))

const YES = ['-y, --yes', 'do not ask first'] as const
/** So that a script can pass --yes to every command that changes a community. */
const NEVER_ASKS = new Option(...YES).hideHelp()
const REFERENCE = ['<reference>', 'a DID, a handle, a name or name@domain'] as const

const community = program
  .command('community')
  .description('list, hide, hand over, adopt or delete communities')
community
  .command('list')
  .description('list every community, the hidden ones too')
  .option('--creator <did>', 'only those of this creator')
  .action(async ({ creator }) => (await moderating()).list(settings(), creator))
community
  .command('takedown')
  .description('hide a community from everyone, here and on PDS_URL, and lose nothing')
  .argument(...REFERENCE)
  .addOption(NEVER_ASKS)
  .action(async (reference) => (await moderating()).takeDown(settings(), reference))
community
  .command('restore')
  .description('undo a takedown')
  .argument(...REFERENCE)
  .addOption(NEVER_ASKS)
  .action(async (reference) => (await moderating()).restore(settings(), reference))
community
  .command('transfer')
  .description("make someone else a community's creator")
  .argument(...REFERENCE)
  .argument('<did>', 'the new creator')
  .addOption(NEVER_ASKS)
  .action(async (reference, did) => (await moderating()).transfer(settings(), reference, did))
community
  .command('adopt')
  .description('take over a community on PDS_URL that the database lacks, or cannot sign in to')
  .argument('<reference>', 'its handle or DID')
  .addOption(NEVER_ASKS)
  .action(async (reference) => (await moderating()).adopt(settings(), reference))
community
  .command('delete')
  .description('delete a community for good; its name stays taken')
  .argument(...REFERENCE)
  .option(...YES)
  .action(async (reference, options) => (await moderating()).remove(settings(), reference, options))

program
  .command('erase')
  .description('remove what is held about a person, and list their communities')
  .argument('<did>')
  .option(...YES)
  .action(async (did, options) =>
    (await import('./commands/erase.js')).erase(settings(), did, options),
  )

program
  .command('rotate-key')
  .description("reseal the communities' PDS credentials under ENCRYPTION_KEY")
  .option('--lost', 'give new passwords to the accounts that no key opens')
  .option(...YES)
  .action(async (options) =>
    (await import('./commands/rotate-key.js')).rotateKey(settings(), options),
  )

program
  .command('backfill')
  .description('read communities and subscriptions from their repositories')
  .argument('[did...]', 'default: all that the source lists')
  .option('--relay <url>', 'take the list of repositories from this relay or PDS')
  .action(async (dids, options) => {
    const { backfill } = await import('./commands/backfill.js')
    process.exitCode = (await backfill(settings(), dids, options)) ? 0 : 1
  })

program
  .command('doctor')
  .description('check the stores, the settings and the data, and say how to cure what is wrong')
  .option('--fix', 'upgrade the database, recount subscribers and rebuild search words')
  .action(async (options) => {
    const { doctor } = await import('./commands/doctor.js')
    process.exitCode = (await doctor(settings(), options)) ? 0 : 1
  })

program
  .command('backup')
  .description('copy the SQLite database, also while a server is writing to it')
  .argument('<file>', 'must not exist yet')
  .action(async (file) => (await import('./commands/backup.js')).backup(settings(), file))

program
  .command('copy-database')
  .description('copy a SQLite database into an empty PostgreSQL one')
  .argument('<from>', 'sqlite:<path>')
  .argument('<to>', 'a postgres:// URL')
  .action(async (from, to) => (await import('./commands/copy-database.js')).copy(from, to))

// `console.log` hides a failed write, and a script would take half of the output for all of it.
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
  else if (error instanceof XrpcError) console.error(`${error.message} (${rootCause(error)})`)
  else throw error
  process.exitCode = 1
}
