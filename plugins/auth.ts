import type { FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { createGuard } from '../src/auth/index.js'
import type { Auth } from '../src/auth/types.js'
import { GuardedFetcher } from '../src/net/guarded-fetch.js'
import { guardingHook } from './auth/hook.js'
import { type AuthOptions, type AuthRule, readOptions } from './auth/options.js'
import { guardRoutes } from './auth/routes.js'

export { type MemoryStoreOptions, memoryStore } from '../src/auth/memory-store.js'
export type {
  AuthStore,
  Changes,
  ReplayMark,
  ReplayStore,
  Revocation,
  RevocationStore,
} from '../src/auth/store.js'
export type { Auth, CredentialKind } from '../src/auth/types.js'
export { storeUnavailable } from '../src/errors.js'
export type { IdentityStore, StoredDocument } from '../src/identity/store.js'
export type { AuthOptions, AuthRule }

const HOUR = 3_600_000

export interface AtprotoAuth {
  readonly revocations: {
    /** Refuses this token from now on. */
    revokeToken(auth: Auth): Promise<void>
    /** Refuses every token that was issued to this caller so far. */
    revokeAll(auth: Auth): Promise<{ undatedRefusedUntil: string }>
  }
}

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Every route must say. `optional` lets a caller go without, but not with a bad credential. */
    auth?: AuthRule
    /** The XRPC method that tokens and scopes must name. The default is read from the URL. */
    nsid?: string
    /** Whether an OAuth caller needs more than the `atproto` scope. The default is true. */
    needsScope?: boolean
  }
  interface FastifyRequest {
    userDid: string | undefined
    auth: Auth | undefined
  }
  interface FastifyInstance {
    atprotoAuth: AtprotoAuth
  }
}

/** Sets `request.userDid` and `request.auth`, or answers 401, before the body is read. */
const auth: FastifyPluginAsync<AuthOptions> = async (app, given) => {
  const options = readOptions(given)
  const { settings, store } = options
  if (app.hasDecorator('atprotoAuth')) {
    throw new Error('coves-appview/auth is registered already, in this scope or one around it')
  }

  const fetcher = new GuardedFetcher({
    operatorUrls: [settings.plcUrl, ...settings.trustedIssuers],
    allowPrivateNetwork: settings.allowPrivateNetwork,
  })
  const guard = createGuard(settings, { store, fetch: options.fetch ?? fetcher.fetch })
  const cleanup = setInterval(() => {
    for (const cache of [...guard.caches, store]) cache.dropExpired?.()
  }, HOUR).unref()
  app.addHook('onClose', async () => {
    clearInterval(cleanup)
    fetcher.close()
  })

  app.decorate('atprotoAuth', guard)
  app.decorateRequest('userDid', undefined)
  app.decorateRequest('auth', undefined)
  guardRoutes(app, options.defaultAuth, (route) => guardingHook(guard, options, route))
}

export default fp(auth, { name: 'coves-appview/auth', fastify: '5.x' })
