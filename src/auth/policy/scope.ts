// Checks that the scope of an OAuth token, or of an app password, covers the method being called.
import { unescape as percentDecode } from 'node:querystring'
import type { RpcPermission } from '@atproto/oauth-scopes'
import { InsufficientScope } from '../refusal.js'
import type { Attempt, Auth } from '../types.js'

type Call = Pick<Attempt, 'method' | 'path' | 'routedPath' | 'needsScope' | 'audiences'>

interface Service {
  did: string
  serviceId: string
  /**
   * Whether the app chose the `#fragment` that names this service in its DID document. If the app
   * did not, the OAuth scope that a 403 tells the client to request has the wildcard `aud=*`,
   * instead of naming the default fragment.
   */
  hasOwnServiceId?: boolean
}

let permissionParser: typeof RpcPermission | undefined

/** Returns whether a space-separated OAuth scope contains the given word. */
export function hasScope(scope: string, word: string): boolean {
  return ` ${scope} `.includes(` ${word} `)
}

/**
 * Fails with a 403 unless the caller's OAuth scope covers this call. The 403 tells the client which
 * scope to request. If `rpc:` permissions must be read, this returns a promise that must be awaited.
 */
export function checkScopePermitsCall(
  auth: Auth,
  call: Call,
  service: Service,
): Promise<void> | undefined {
  const scope = getGrantedScope(auth)
  if (scope === undefined) return
  const hasAtproto = hasScope(scope, 'atproto')
  if (!call.needsScope) {
    if (hasAtproto) return
    throw new InsufficientScope('atproto', scope)
  }
  const transitionScope = getRequiredTransitionScope(call)
  if (hasAtproto && hasScope(scope, transitionScope)) return
  if (call.method === undefined) throw new InsufficientScope(`atproto ${transitionScope}`, scope)
  return checkRpcPermission(scope, call.method, call.audiences, service)
}

/** Rejects with a 403 unless an `rpc:` permission in `scope` covers this method of this service. */
async function checkRpcPermission(
  scope: string,
  method: string,
  otherAudiences: readonly string[],
  { did, serviceId, hasOwnServiceId = true }: Service,
): Promise<void> {
  permissionParser ??= await importPermissionParser()
  // An OAuth `rpc:` permission names a service as `did#fragment`. So this service's fragment is
  // appended to each accepted audience that has no fragment.
  const audiences = [did, ...otherAudiences].map((aud) =>
    aud.includes('#') ? aud : aud + serviceId,
  )
  for (const word of scope.split(' ')) {
    const permission = tryParseRpcPermission(permissionParser, word)
    if (audiences.some((aud) => permission?.matches({ aud, lxm: method } as never))) return
  }
  // The scope to suggest is built by hand, because the formatter in @atproto/oauth-scopes fails to
  // escape the % in a did:web that has a port, such as `did:web:localhost%3A3000`.
  const aud = hasOwnServiceId ? (did + serviceId).replace(/[%#]/g, encodeURIComponent) : '*'
  throw new InsufficientScope(`atproto rpc:${method}?aud=${aud}`, scope)
}

/**
 * Imports the parser of `rpc:` permissions. It is imported only when needed, because it takes
 * longer to load than all the rest of coves-auth.
 */
async function importPermissionParser(): Promise<typeof RpcPermission> {
  const library = await import('@atproto/oauth-scopes')
  // The library is CommonJS. When esbuild bundles it with code splitting, its exports appear only
  // under `default`.
  return library.RpcPermission ?? library.default.RpcPermission
}

/** Parses one word of a scope. Returns null unless it is a well-formed `rpc:` permission. */
function tryParseRpcPermission(parser: typeof RpcPermission, word: string): RpcPermission | null {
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
  // A PDS lets a session from an ordinary app password call every method except those for direct
  // messages. The OAuth scope `transition:generic` grants the same access, so such a session is
  // treated as having that scope.
  const isAppPassword = kind === 'session' && token.claims.scope === 'com.atproto.appPass'
  return isAppPassword ? 'atproto transition:generic' : scope
}

/**
 * Returns the broad `transition:` OAuth scope that covers a call: `transition:chat.bsky` for direct
 * messages, and `transition:generic` for everything else.
 */
function getRequiredTransitionScope({ method, path, routedPath = path }: Call): string {
  // A router may ignore case and decode the path, so the test for direct messages does the same.
  const isChat = method
    ? /^chat\.bsky\./i.test(method)
    : /\/xrpc\/+chat\.bsky\./i.test(percentDecode(routedPath))
  return isChat ? 'transition:chat.bsky' : 'transition:generic'
}
