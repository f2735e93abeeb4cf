// The subcommands of the `revoke` CLI command. They write to the database, and running servers
// apply the change within half a second.
import { isDid } from '@atproto/did'
import { normalizeIssuerUrl } from '../auth/identity/issuer-url.js'
import { getRevocationExpiry } from '../auth/policy/revocations.js'
import { Refusal } from '../auth/refusal.js'
import { readTimeClaim } from '../auth/tokens/claims.js'
import { Jwt } from '../auth/tokens/jwt.js'
import type { Config } from '../config.js'
import { type RevocationRow, SqlRevocationStore } from '../database/auth-store/revocations.js'
import { applyBlocklistToAccounts } from '../indexer/blocks.js'
import { OperatorError } from '../lib/errors.js'
import {
  type Context,
  createThrottledProgressPrinter,
  parseDidArgument,
  print,
  printToStderr,
  readTokenFromArgumentOrStdin,
  withCommandContext,
} from './command.js'

/** Revokes one token, which is given as the argument or on standard input. */
export async function revokeToken(config: Config, argument: string | undefined): Promise<void> {
  const { did, id, expiresAt } = readTokenDidIdAndExpiry(
    await readTokenFromArgumentOrStdin(argument),
  )
  const keepUntil = getRevocationExpiry(expiresAt)
  const added = await withRevocationStore(config, (store) => store.addToken(did, id, keepUntil))
  if (added) printRevocation(added)
}

/** Revokes every token that has been issued to a DID so far. */
export async function revokeAllTokensOfDid(config: Config, argument: string): Promise<void> {
  const did = parseDidArgument(argument)
  printRevocation(await withRevocationStore(config, (store) => store.addAll(did)))
}

/**
 * Blocks one account, given its DID, or every user of a token issuer or PDS, given its URL. This
 * server then refuses the blocked users' tokens, and hides their records, such as subscriptions.
 */
export async function blockDidOrServer(config: Config, didOrUrl: string): Promise<void> {
  const subject = isDid(didOrUrl) ? didOrUrl : normalizeIssuerUrl(didOrUrl)
  if (!subject) throw new OperatorError("give a DID, or an issuer's or PDS's URL")
  await withRevocationStore(config, async (store, context) => {
    printRevocation(await store.blockDidOrServer(subject))
    await applyBlocklistAndWarnIfIncomplete(context)
  })
}

/** Prints every revocation and block, oldest first. */
export async function printRevocationList(config: Config): Promise<void> {
  const revocations = await withRevocationStore(config, (store) => store.listRevocations())
  for (const revocation of revocations) printRevocation(revocation)
  if (revocations.length === 0) printToStderr('Nothing is revoked or blocked.')
}

/** Removes the revocation or block that has this id. */
export async function undoRevocation(config: Config, id: string): Promise<void> {
  await withRevocationStore(config, async (store, context) => {
    const removed = await store.deleteRevocation(id)
    if (!removed) throw new OperatorError('nothing has that id; see: coves-appview revoke list')
    print(`Undone: ${removed.kind} ${removed.subject}`)
    if (removed.kind === 'block') await applyBlocklistAndWarnIfIncomplete(context)
  })
}

/**
 * Updates the atproto records in this server's database to match the operator's blocklist. The
 * records of blocked accounts are hidden, and the records of accounts that are no longer blocked
 * are restored.
 */
async function applyBlocklistAndWarnIfIncomplete(context: Context): Promise<void> {
  const isComplete = await applyBlocklistToAccounts(context, {
    onProgress: createThrottledProgressPrinter(printToStderr),
  })
  if (isComplete) return
  printToStderr(
    "Some accounts' servers could not be looked up. The running server will try them again.",
  )
}

/**
 * Reads the DID, id and expiry time that are needed to revoke a token. The token is not verified.
 */
function readTokenDidIdAndExpiry(text: string): {
  did: string
  id: string
  expiresAt: number | undefined
} {
  try {
    const token = new Jwt(text)
    const did = token.subject
    if (!did) throw new OperatorError('the token names no DID, so it is refused already')
    return { did, id: token.id, expiresAt: readTimeClaim(token, 'exp') }
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
    throw new OperatorError(`that is not a usable token: ${error.detail ?? error.reason}`)
  }
}

/**
 * Opens the server's database, passes its revocation store to the `job` callback, and closes the
 * database.
 */
function withRevocationStore<T>(
  config: Config,
  job: (store: SqlRevocationStore, context: Context) => Promise<T>,
): Promise<T> {
  return withCommandContext(config, (context) =>
    job(new SqlRevocationStore(context.database), context),
  )
}

function printRevocation({ id, kind, revokedAt, subject }: RevocationRow): void {
  print(`${id}  ${kind.padEnd(5)}  ${new Date(revokedAt).toISOString()}  ${subject}`)
}
