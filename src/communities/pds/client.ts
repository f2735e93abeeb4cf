import { getRepoStatus, type RepoStatus } from '../../auth/identity/repo-status.js'
import { rootCause, XrpcError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { type XrpcCall, xrpc, xrpcResponse } from '../../lib/http/xrpc.js'
import type { JsonObject } from '../../lib/json.js'
import type { Limits } from '../../limits.js'
import { BLOB_DOWNLOAD } from '../images/image.js'

/** A record may have a million bytes, and more as JSON. */
const BOUNDS = { timeoutMs: 10_000, maxBytes: 2 * 1024 * 1024 }
/** For a 429 that names no wait, and one that names too long a wait. */
const WAIT_S = { usual: 60, most: 86_400 }

export interface Session {
  did: string
  accessJwt: string
  refreshJwt: string
}

/** XRPC calls to one PDS, for one request or command. Every failure is a `PdsError`. */
export class PdsClient {
  readonly url: string
  readonly #fetch: Fetch
  readonly #quota: PdsQuota | undefined

  /** The operator's calls, and repairs, have no quota. */
  constructor(fetch: Fetch, url: string, quota?: PdsQuota) {
    this.url = url
    this.#fetch = fetch
    this.#quota = quota
  }

  call(nsid: string, call: XrpcCall = {}, authorization?: string): Promise<JsonObject> {
    const headers = { ...call.headers, ...(authorization && { authorization }) }
    return this.#send(nsid, () =>
      xrpc(this.#fetch, this.url, nsid, { ...BOUNDS, ...call, headers }),
    )
  }

  procedure(nsid: string, input: object | undefined, authorization?: string): Promise<JsonObject> {
    return this.call(nsid, { method: 'POST', input }, authorization)
  }

  async asAdmin(adminPassword: string, nsid: string, call: XrpcCall): Promise<JsonObject> {
    const credential = Buffer.from(`admin:${adminPassword}`).toString('base64')
    try {
      return await this.call(nsid, call, `Basic ${credential}`)
    } catch (error) {
      const isUnauthorized = [401, 403].includes(refusalIn(error)?.status ?? 0)
      throw isUnauthorized
        ? new PdsSettingError("the PDS refuses PDS_ADMIN_PASSWORD: set it to that PDS's own")
        : error
    }
  }

  async signIn(identifier: string, password: string): Promise<Session> {
    const nsid = 'com.atproto.server.createSession'
    return sessionIn(await this.procedure(nsid, { identifier, password }))
  }

  async blob(did: string, cid: string): Promise<Uint8Array> {
    const [nsid, call] = ['com.atproto.sync.getBlob', { ...BLOB_DOWNLOAD, params: { did, cid } }]
    return (await this.#send(nsid, () => xrpcResponse(this.#fetch, this.url, nsid, call))).body
  }

  repoStatus(did: string): Promise<RepoStatus> {
    const ask = () => getRepoStatus(this.#fetch, this.url, did, BOUNDS)
    return this.#send('com.atproto.sync.getRepoStatus', ask)
  }

  async #send<T>(nsid: string, send: () => Promise<T>): Promise<T> {
    await this.#quota?.charge(nsid)
    try {
      return await send()
    } catch (error) {
      if (!(error instanceof FetchError) || (error.status ?? 0) < 400) {
        throw new PdsError(rootCause(error))
      }
      const answer = `${error.status} ${error.code ?? ''}`.trim()
      throw new PdsError(`${this.url} answered ${nsid} with ${answer}`, error)
    }
  }
}

export function textIn(output: JsonObject, field: string): string {
  const value = output[field]
  if (typeof value !== 'string') throw new PdsError(`the PDS's answer has no ${field}`)
  return value
}

export function sessionIn(output: JsonObject): Session {
  return {
    did: textIn(output, 'did'),
    accessJwt: textIn(output, 'accessJwt'),
    refreshJwt: textIn(output, 'refreshJwt'),
  }
}

/**
 * Charges one request's calls to PDS_URL to its caller. The PDS limits calls by address, so all
 * of this server's users share one allowance there.
 */
export class PdsQuota {
  /** Whether the PDS was asked to make an account or to sign in, which it allows least often. */
  hasAskedForAccount = false
  readonly #limits: Pick<Limits, 'pdsCalls' | 'uploads'>
  readonly #caller: string

  constructor(limits: Pick<Limits, 'pdsCalls' | 'uploads'>, caller: string) {
    this.#limits = limits
    this.#caller = caller
  }

  /** Throws a 429 if the call may not be made. */
  async charge(nsid: string): Promise<void> {
    const { pdsCalls, uploads } = this.#limits
    const chargeCall = () => pdsCalls.charge(this.#caller)
    await (nsid.endsWith('.uploadBlob')
      ? uploads.chargeFor(this.#caller, chargeCall)
      : chargeCall())
    this.hasAskedForAccount ||= /\.create(Account|Session)$/.test(nsid)
  }
}

/** A 502, or a 503 if the PDS's rate limit was met: that limit is not the caller's own. */
export class PdsError extends XrpcError {
  /** The PDS's error answer, if it gave one. Its message is for our decisions, and is not logged. */
  readonly answer: FetchError | undefined

  constructor(cause: string, answer?: FetchError) {
    const wait = answer?.status === 429 && secondsUntil(answer.retryAt)
    const failure: ConstructorParameters<typeof XrpcError> = wait
      ? [
          503,
          'ServiceUnavailable',
          `The PDS takes no more calls for now; try again in ${wait} s`,
          { reason: 'pds_rate_limited', cause, headers: { 'retry-after': wait } },
        ]
      : [
          502,
          'UpstreamFailure',
          'The PDS did not complete the write; try again',
          { reason: 'pds_write_failed', cause },
        ]
    super(...failure)
    this.answer = answer
  }
}

/** Its cause names the setting to change. */
export class PdsSettingError extends PdsError {}

function secondsUntil(retryAt: number | undefined): number {
  if (retryAt === undefined) return WAIT_S.usual
  return Math.min(Math.max(1, Math.ceil((retryAt - Date.now()) / 1000)), WAIT_S.most)
}

/** What the PDS said, if it understood the call and turned it down. A 404 is some other server's. */
export function refusalIn(error: unknown): FetchError | undefined {
  const answer = error instanceof PdsError ? error.answer : undefined
  return [400, 401, 403, 413].includes(answer?.status ?? 0) ? answer : undefined
}
