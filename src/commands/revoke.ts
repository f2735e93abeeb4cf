// The `revoke` commands. They write to the database, and running servers obey within half a second.
import { isDid } from '@atproto/did'
import { parseIssuer } from '../auth/identity/issuer-url.js'
import { getRevocationExpiry } from '../auth/policy/revocations.js'
import { Refusal } from '../auth/refusal.js'
import { readTimeClaim } from '../auth/tokens/claims.js'
import { Jwt } from '../auth/tokens/jwt.js'
import type { Config } from '../config.js'
import { type RevocationRow, SqlRevocationStore } from '../database/auth-store/revocations.js'
import { applyBlocks } from '../indexer/blocks.js'
import { OperatorError } from '../lib/errors.js'
import {
  type Context,
  createProgressPrinter,
  print,
  printNote,
  readDid,
  readToken,
  withContext,
} from './command.js'

/** Revokes one token, which is given as the argument or on standard input. */
export async function revokeToken(config: Config, argument: string | undefined): Promise<void> {
  const { did, id, expiresAt } = identifyToken(await readToken(argument))
  const keepUntil = getRevocationExpiry(expiresAt)
  const added = await withStore(config, (store) => store.addToken(did, id, keepUntil))
  if (added) printRevocation(added)
}

/** Revokes every token that has been issued to a DID so far. */
export async function revokeDid(config: Config, argument: string): Promise<void> {
  const did = readDid(argument)
  printRevocation(await withStore(config, (store) => store.addAll(did)))
}

/** Blocks a DID, or every user of an issuer or PDS, and stops counting their records. */
export async function block(config: Config, didOrUrl: string): Promise<void> {
  const subject = isDid(didOrUrl) ? didOrUrl : parseIssuer(didOrUrl)
  if (!subject) throw new OperatorError("give a DID, or an issuer's or PDS's URL")
  await withStore(config, async (store, context) => {
    printRevocation(await store.addBlock(subject))
    await updateIndex(context)
  })
}

/** Prints every revocation and block, oldest first. */
export async function list(config: Config): Promise<void> {
  const revocations = await withStore(config, (store) => store.list())
  for (const revocation of revocations) printRevocation(revocation)
  if (revocations.length === 0) printNote('Nothing is revoked or blocked.')
}

/** Removes the revocation or block that has this id. */
export async function undo(config: Config, id: string): Promise<void> {
  await withStore(config, async (store, context) => {
    const removed = await store.remove(id)
    if (!removed) throw new OperatorError('nothing has that id; see: coves-appview revoke list')
    print(`Undone: ${removed.kind} ${removed.subject}`)
    if (removed.kind === 'block') await updateIndex(context)
  })
}

/** Hides the records of the accounts that are now blocked, and restores those of the others. */
async function updateIndex(context: Context): Promise<void> {
  const isComplete = await applyBlocks(context, { onProgress: createProgressPrinter(printNote) })
  if (isComplete) return
  printNote(
    "Some accounts' servers could not be looked up. The running server will try them again.",
  )
}

/** Reads what a revocation needs from a token, without verifying it. */
function identifyToken(text: string): { did: string; id: string; expiresAt: number | undefined } {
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

/** Opens the server's database, runs `job` with its revocations, and closes it again. */
function withStore<T>(
  config: Config,
  job: (store: SqlRevocationStore, context: Context) => Promise<T>,
): Promise<T> {
  return withContext(config, (context) => job(new SqlRevocationStore(context.database), context))
}

function printRevocation({ id, kind, revokedAt, subject }: RevocationRow): void {
  print(`${id}  ${kind.padEnd(5)}  ${new Date(revokedAt).toISOString()}  ${subject}`)
}
