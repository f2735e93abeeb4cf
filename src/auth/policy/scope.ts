import { unescape as percentDecode } from 'node:querystring'
import type { RpcPermission } from '@atproto/oauth-scopes'
import { InsufficientScope } from '../refusal.js'
import type { Attempt, Auth } from '../types.js'

type Call = Pick<Attempt, 'method' | 'path' | 'needsScope' | 'audiences'>

/** Loaded on first use, since it takes longer than all the rest. */
let library: Promise<{ RpcPermission: typeof RpcPermission }> | undefined

export function hasScope(scope: string, word: string): boolean {
  return ` ${scope} `.includes(` ${word} `)
}

/** Whether the caller may make this call, as far as can be told with no `rpc:` permission. */
export function isInScope(auth: Auth, call: Call): boolean {
  const scope = grantedTo(auth)
  if (scope === undefined) return true
  if (!hasScope(scope, 'atproto')) return false
  return !call.needsScope || hasScope(scope, transitionScopeFor(call))
}

/** Throws unless the caller may make this call to the service that `did` and `serviceId` name. */
export async function checkScope(
  auth: Auth,
  call: Call,
  { did, serviceId }: { did: string; serviceId: string },
): Promise<void> {
  if (isInScope(auth, call)) return
  const { method, needsScope, audiences } = call
  const scope = grantedTo(auth) ?? ''
  if (!needsScope) throw new InsufficientScope('atproto', scope)
  if (method === undefined)
    throw new InsufficientScope(`atproto ${transitionScopeFor(call)}`, scope)

  // An `rpc:` permission always names a service by its fragment.
  const services = [did, ...audiences].map((name) => (name.includes('#') ? name : name + serviceId))
  library ??= import('@atproto/oauth-scopes')
  const { RpcPermission } = await library
  const permits = (word: string) => {
    try {
      const permission = RpcPermission.fromString(word)
      return services.some((aud) => permission?.matches({ aud, lxm: method } as never))
    } catch {
      // The parser throws on a broken percent-escape.
      return false
    }
  }
  if (scope.split(' ').some(permits)) return
  // The library would leave the % of a did:web's port unescaped, and then not read it back.
  const service = (did + serviceId).replace(/[%#]/g, encodeURIComponent)
  throw new InsufficientScope(`atproto rpc:${method}?aud=${service}`, scope)
}

/** Undefined is no limit. As at a PDS, only a privileged app password reaches direct messages. */
function grantedTo({ kind, token, scope }: Auth): string | undefined {
  const isAppPassword = kind === 'session' && token.claims.scope === 'com.atproto.appPass'
  return isAppPassword ? 'atproto transition:generic' : scope
}

/** A router may ignore case, and decode a path that names no method here. */
function transitionScopeFor({ method, path }: Call): string {
  const isChat = method
    ? /^chat\.bsky\./i.test(method)
    : /\/xrpc\/+chat\.bsky\./i.test(percentDecode(path))
  return isChat ? 'transition:chat.bsky' : 'transition:generic'
}
