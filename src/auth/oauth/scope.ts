import { RpcPermission } from '@atproto/oauth-scopes'
import { InsufficientScope, Refusal } from '../refusal.js'

type RpcCall = Parameters<RpcPermission['matches']>[0]

export function checkAtprotoScope(scope: string): void {
  if (!/(?:^| )atproto(?: |$)/.test(scope)) {
    throw Refusal.mismatch('missing_atproto_scope', 'scope', scope, 'a list that has atproto')
  }
}

/** `service` is this service's DID with its fragment, the only form that an `rpc:` scope has. */
export function checkMethodScope(scope: string, service: string, method: string | undefined): void {
  if (/(?:^| )transition:generic(?: |$)/.test(scope)) return
  if (method === undefined) throw new InsufficientScope('transition:generic', scope)
  const call = { aud: service, lxm: method } as RpcCall
  if (!scope.split(' ').some((word) => permits(word, call))) {
    // The library would leave the % of a did:web's port unescaped, and then not read it back.
    throw new InsufficientScope(
      `rpc:${method}?aud=${service.replace(/[%#]/g, encodeURIComponent)}`,
      scope,
    )
  }
}

function permits(word: string, call: RpcCall): boolean {
  try {
    return RpcPermission.fromString(word)?.matches(call) ?? false
  } catch {
    // The parser throws on a broken percent-escape.
    return false
  }
}
