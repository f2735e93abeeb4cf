import { fetchRepoStatus, type RepoStatus } from '../../auth/identity/repo-status.js'
import { describeRootCause } from '../../lib/errors.js'
import { type Fetch, FetchError, type FetchResponse } from '../../lib/http/fetch.js'
import { callXrpc, fetchXrpcResponse, type XrpcCall } from '../../lib/http/xrpc.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import type { Limits } from '../../limits.js'
import { isTid } from '../clock.js'
import { BLOB_DOWNLOAD } from '../images/image.js'
import { getPdsResponseIfRefused, PdsError, PdsSettingError } from './errors.js'

/** The timeouts and delays for calls to a PDS. */
export const PDS_TIMING = {
  /** The timeout of one call. */
  timeoutMs: 10_000,
  /** The timeout of each of the two calls that check the PDS when the server starts. */
  startupTimeoutMs: 1500,
  /**
   * How long the `doctor` command waits before it compares a profile in the database with the one
   * on the PDS a second time. The wait lets an update that is in progress finish.
   */
  settleMs: 1000,
}

/**
 * The largest response that we read from a PDS. It leaves room for the largest record, which is a
 * million bytes as CBOR and more as JSON.
 */
const MAX_ANSWER_BYTES = 2 * 1024 * 1024

/** An account's session on a PDS. */
export interface Session {
  did: string
  accessJwt: string
  refreshJwt: string
}

/**
 * Makes XRPC calls to one PDS. A failed call throws a `PdsError`. Each incoming request or CLI
 * command creates its own client.
 */
export class PdsClient {
  readonly url: string
  readonly #fetch: Fetch
  readonly #quota: PdsQuota | undefined

  /**
   * The `quota` parameter counts each PDS call against a user's rate limit. The operator's CLI
   * commands omit it, because they are not rate-limited.
   */
  constructor(fetch: Fetch, url: string, quota?: PdsQuota) {
    this.url = url
    this.#fetch = fetch
    this.#quota = quota
  }

  /** Calls a method, and returns its JSON output. */
  callXrpcMethod(nsid: string, call: XrpcCall = {}, authorization?: string): Promise<JsonObject> {
    const headers = { ...call.headers, ...(authorization && { authorization }) }
    const options = { ...getDefaultTimeoutAndSizeLimit(), ...call, headers }
    return this.#sendRateLimitedRequest(nsid, () => callXrpc(this.#fetch, this.url, nsid, options))
  }

  /** Calls an XRPC method and returns the whole HTTP response, with its headers and bytes. */
  fetchRawXrpcResponse(nsid: string, call: XrpcCall = {}): Promise<FetchResponse> {
    const options = { ...getDefaultTimeoutAndSizeLimit(), ...call }
    return this.#sendRateLimitedRequest(nsid, () =>
      fetchXrpcResponse(this.#fetch, this.url, nsid, options),
    )
  }

  /** Calls a procedure, which is a POST even if it has no input. */
  callXrpcProcedure(
    nsid: string,
    input: object | undefined,
    authorization?: string,
  ): Promise<JsonObject> {
    return this.callXrpcMethod(nsid, { method: 'POST', input }, authorization)
  }

  /**
   * Calls a method as the PDS's administrator. Throws a `PdsSettingError` if the PDS rejects the
   * admin password.
   */
  async callAsAdmin(adminPassword: string, nsid: string, call: XrpcCall): Promise<JsonObject> {
    const credential = Buffer.from(`admin:${adminPassword}`).toString('base64')
    try {
      return await this.callXrpcMethod(nsid, call, `Basic ${credential}`)
    } catch (error) {
      const status = getPdsResponseIfRefused(error)?.status
      if (status !== 401 && status !== 403) throw error
      throw new PdsSettingError(
        "The PDS rejects this server's admin password",
        "the PDS refuses PDS_ADMIN_PASSWORD: set it to that PDS's own",
      )
    }
  }

  async signIn(identifier: string, password: string): Promise<Session> {
    const output = await this.callXrpcProcedure('com.atproto.server.createSession', {
      identifier,
      password,
    })
    return parseSessionResponse(output)
  }

  async fetchBlob(did: string, cid: string): Promise<Uint8Array> {
    const call = { ...BLOB_DOWNLOAD, params: { did, cid } }
    const { body } = await this.fetchRawXrpcResponse('com.atproto.sync.getBlob', call)
    return body
  }

  fetchRepoStatus(did: string): Promise<RepoStatus> {
    const ask = () => fetchRepoStatus(this.#fetch, this.url, did, getDefaultTimeoutAndSizeLimit())
    return this.#sendRateLimitedRequest('com.atproto.sync.getRepoStatus', ask)
  }

  /**
   * Counts one call against the user's rate limit, then makes the call by running the `send`
   * callback. A network or HTTP failure is thrown as a `PdsError`.
   */
  async #sendRateLimitedRequest<T>(nsid: string, send: () => Promise<T>): Promise<T> {
    await this.#quota?.countCallAgainstRateLimits(nsid)
    try {
      return await send()
    } catch (error) {
      if (!(error instanceof FetchError)) throw error
      if ((error.status ?? 0) < 300) throw new PdsError(describeRootCause(error))
      const answer = `${error.status} ${error.code ?? ''}`.trim()
      throw new PdsError(`${this.url} answered ${nsid} with ${answer}`, error)
    }
  }
}

function getDefaultTimeoutAndSizeLimit(): XrpcCall {
  return { timeoutMs: PDS_TIMING.timeoutMs, maxBytes: MAX_ANSWER_BYTES }
}

/** Returns a string field of a PDS's answer. Throws a `PdsError` if the field is missing. */
export function requireStringField(output: JsonObject, field: string): string {
  const value = output[field]
  if (typeof value !== 'string') throw new PdsError(`the PDS's answer has no ${field}`)
  return value
}

/** Returns the session in the answer to a sign-up, a sign-in or a refresh. */
export function parseSessionResponse(output: JsonObject): Session {
  return {
    did: requireStringField(output, 'did'),
    accessJwt: requireStringField(output, 'accessJwt'),
    refreshJwt: requireStringField(output, 'refreshJwt'),
  }
}

/**
 * Returns the repository's new revision from a PDS's answer to a write. Returns undefined if the
 * answer has no commit, as when the write changed nothing.
 */
export function readCommitRev({ commit }: JsonObject): string | undefined {
  return isObject(commit) && isTid(commit.rev) ? commit.rev : undefined
}

/**
 * Counts the PDS calls that we make for one incoming request against the rate limits of the user
 * who sent it. The PDS limits calls by IP address, so without this one user could use up the
 * allowance that all of this server's users share.
 */
export class PdsQuota {
  /**
   * Whether this request has called `createAccount` or `createSession` on the PDS. Those two calls
   * have the PDS's strictest rate limits.
   */
  hasAskedForAccount = false
  readonly #limits: Pick<Limits, 'pdsCalls' | 'uploads'>
  readonly #caller: string

  constructor(limits: Pick<Limits, 'pdsCalls' | 'uploads'>, caller: string) {
    this.#limits = limits
    this.#caller = caller
  }

  /** Counts one PDS call. Throws a 429 if the user is over their limit of calls or of uploads. */
  async countCallAgainstRateLimits(nsid: string): Promise<void> {
    const { pdsCalls, uploads } = this.#limits
    const chargeCall = () => pdsCalls.countUseOrThrow(this.#caller)
    if (nsid.endsWith('.uploadBlob'))
      await uploads.runRateLimitedAndRefundOnError(this.#caller, chargeCall)
    else await chargeCall()
    this.hasAskedForAccount ||= /\.create(Account|Session)$/.test(nsid)
  }
}
