// Checks that the scope of an OAuth token, or of an app password, covers the method being called.
import { unescape as percentDecode } from 'node:querystring'
import type { RpcPermission } from '@atproto/oauth-scopes'
import { InsufficientScope } from '../refusal.js'
import type { Attempt, Auth } from '../types.js'

type Call = Pick<Attempt, 'method' | 'path' | 'routedPath' | 'needsScope' | 'audiences'>

interface Service {
  did: string
  serviceId: string
  /** False if `serviceId` is only the default, which a refusal must not tell clients to ask for. */
  hasOwnServiceId?: boolean
}

let permissionParser: typeof RpcPermission | undefined

/** Returns whether a space-separated scope includes `word`. */
export function hasScope(scope: string, word: string): boolean {
  return ` ${scope} `.includes(` ${word} `)
}

/** Rejects with a 403 unless the caller's scope covers this call. The 403 names a scope that does. */
export async function checkScope(auth: Auth, call: Call, service: Service): Promise<void> {
  const scope = getGrantedScope(auth)
  if (scope === undefined) return
  const hasAtproto = hasScope(scope, 'atproto')
  if (!call.needsScope) {
    if (hasAtproto) return
    throw new InsufficientScope('atproto', scope)
  }
  const transitionScope = getTransitionScope(call)
  if (hasAtproto && hasScope(scope, transitionScope)) return
  if (call.method === undefined) throw new InsufficientScope(`atproto ${transitionScope}`, scope)
  await checkRpcPermission(scope, call.method, call.audiences, service)
}

/** Rejects with a 403 unless an `rpc:` permission in `scope` covers this method of this service. */
async function checkRpcPermission(
  scope: string,
  method: string,
  otherAudiences: readonly string[],
  { did, serviceId, hasOwnServiceId = true }: Service,
): Promise<void> {
  permissionParser ??= await importPermissionParser()
  // A permission names a service by DID and fragment, so a bare DID gets this service's fragment.
  const audiences = [did, ...otherAudiences].map((aud) =>
    aud.includes('#') ? aud : aud + serviceId,
  )
  for (const word of scope.split(' ')) {
    const permission = parsePermission(permissionParser, word)
    if (audiences.some((aud) => permission?.matches({ aud, lxm: method } as never))) return
  }
  // The library's own formatter is not used, because it leaves the % of a did:web's port unescaped.
  const aud = hasOwnServiceId ? (did + serviceId).replace(/[%#]/g, encodeURIComponent) : '*'
  throw new InsufficientScope(`atproto rpc:${method}?aud=${aud}`, scope)
}

/** Loads the parser of `rpc:` permissions, which takes longer to import than the whole guard. */
async function importPermissionParser(): Promise<typeof RpcPermission> {
  const library = await import('@atproto/oauth-scopes')
  // The library is CommonJS, and a split esbuild bundle offers its exports only under `default`.
  return library.RpcPermission ?? library.default.RpcPermission
}

/** Parses one word of a scope. Returns null unless it is a well-formed `rpc:` permission. */
function parsePermission(parser: typeof RpcPermission, word: string): RpcPermission | null {
  try {
    return parser.fromString(word)
  } catch (error) {
    // The parser throws a URIError for a broken percent-escape.
    if (error instanceof URIError) return null
    throw error
  }
}

/** Returns the scope that limits the caller, or undefined if their token is not limited by one. */
function getGrantedScope({ kind, token, scope }: Auth): string | undefined {
  // As at a PDS, an ordinary app password may call everything except direct messages.
  const isAppPassword = kind === 'session' && token.claims.scope === 'com.atproto.appPass'
  return isAppPassword ? 'atproto transition:generic' : scope
}

/** Returns the broad scope that covers a call. Direct messages have one of their own. */
function getTransitionScope({ method, path, routedPath = path }: Call): string {
  // A router may ignore case and decode the path, so the test for direct messages does the same.
  const isChat = method
    ? /^chat\.bsky\./i.test(method)
    : /\/xrpc\/+chat\.bsky\./i.test(percentDecode(routedPath))
  return isChat ? 'transition:chat.bsky' : 'transition:generic'
}
