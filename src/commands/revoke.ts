import { isDid } from '@atproto/did'
import { parseIssuer } from '../auth/identity/issuer-url.js'
import { getRevocationExpiry } from '../auth/policy/revocations.js'
import { Refusal } from '../auth/refusal.js'
import { optionalTime } from '../auth/tokens/claims.js'
import { Jwt } from '../auth/tokens/jwt.js'
import type { Config } from '../config.js'
import { type RevocationRow, SqlRevocationStore } from '../database/auth-store/revocations.js'
import { OperatorError } from '../lib/errors.js'
import { print, readToken, withContext } from './command.js'

export async function revokeToken(config: Config, argument: string | undefined): Promise<void> {
  const { did, id, until } = identify(await readToken(argument))
  show(await withStore(config, (store) => store.addToken(did, id, until)))
}

export async function revokeDid(config: Config, did: string): Promise<void> {
  if (!isDid(did)) throw new OperatorError('give a DID, such as did:plc:… or did:web:…')
  show(await withStore(config, (store) => store.addAll(did)))
}

export async function block(config: Config, text: string): Promise<void> {
  const subject = isDid(text) ? text : parseIssuer(text)
  if (!subject) throw new OperatorError("give a DID, or an issuer's or PDS's URL")
  show(await withStore(config, (store) => store.addBlock(subject)))
}

export async function list(config: Config): Promise<void> {
  const revocations = await withStore(config, (store) => store.list())
  for (const revocation of revocations) show(revocation)
  if (revocations.length === 0) console.error('Nothing is revoked or blocked.')
}

export async function undo(config: Config, id: string): Promise<void> {
  const removed = await withStore(config, (store) => store.remove(id))
  if (!removed) throw new OperatorError('nothing has that id; see: coves-appview revoke list')
  print(`Undone: ${removed.kind} ${removed.subject}`)
}

function identify(compact: string): { did: string; id: string; until: number | null } {
  try {
    const token = new Jwt(compact)
    const did = token.subject
    if (!did) throw new OperatorError('the token names no DID, so it is refused already')
    return { did, id: token.id, until: getRevocationExpiry(optionalTime(token, 'exp')) }
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
    throw new OperatorError(`that is not a usable token: ${error.detail ?? error.reason}`)
  }
}

function withStore<T>(config: Config, job: (store: SqlRevocationStore) => Promise<T>): Promise<T> {
  return withContext(config, ({ database }) => job(new SqlRevocationStore(database)))
}

function show(revocation: RevocationRow | undefined): void {
  if (!revocation) return
  const { id, kind, revokedAt, subject } = revocation
  print(`${id}  ${kind.padEnd(5)}  ${new Date(revokedAt).toISOString()}  ${subject}`)
}
