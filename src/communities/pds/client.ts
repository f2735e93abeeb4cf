import { type JsonObject, parseJsonObject } from '../../encoding/json.js'
import { rootCause, XrpcError } from '../../errors.js'
import type { Fetch, FetchOptions, FetchResponse } from '../../net/fetch.js'

const TIMEOUT_MS = 10_000
const MAX_JSON_BYTES = 512 * 1024

interface PdsAnswer {
  status: number
  error: string
  message: string
}

/** A 502. What the PDS said is for our own decisions, and only its error's name is logged. */
export class PdsError extends XrpcError {
  readonly answer: PdsAnswer | undefined

  constructor(detail: string, answer?: PdsAnswer) {
    super(502, 'UpstreamFailure', 'The PDS did not complete the write; try again', {
      reason: 'pds_write_failed',
      cause: detail,
    })
    this.answer = answer
  }
}

/** What the PDS said, if it understood the call and turned it down. */
export function refusalIn(error: unknown): PdsAnswer | undefined {
  const answer = error instanceof PdsError ? error.answer : undefined
  return answer?.status === 400 || answer?.status === 401 ? answer : undefined
}

export function textIn(output: JsonObject, field: string): string {
  const value = output[field]
  if (typeof value !== 'string') throw new PdsError(`the PDS's answer has no ${field}`)
  return value
}

/** XRPC calls to one PDS, through the guarded fetch. */
export class PdsClient {
  readonly #fetch: Fetch
  readonly #url: string

  constructor(fetch: Fetch, url: string) {
    this.#fetch = fetch
    this.#url = url
  }

  async query(nsid: string, params: Record<string, string> = {}): Promise<JsonObject> {
    return readJson(await this.download(nsid, params, MAX_JSON_BYTES))
  }

  download(nsid: string, params: Record<string, string>, maxBytes: number): Promise<Uint8Array> {
    return this.#call(nsid, `?${new URLSearchParams(params)}`, { maxBytes })
  }

  procedure(nsid: string, input: object | undefined, authorization?: string): Promise<JsonObject> {
    const body = input && {
      mimeType: 'application/json',
      bytes: Buffer.from(JSON.stringify(input)),
    }
    return this.upload(nsid, body, authorization)
  }

  async upload(
    nsid: string,
    body: { mimeType: string; bytes: Uint8Array } | undefined,
    authorization?: string,
  ): Promise<JsonObject> {
    const headers = {
      ...(body && { 'content-type': body.mimeType }),
      ...(authorization && { authorization }),
    }
    return readJson(await this.#call(nsid, '', { method: 'POST', headers, body: body?.bytes }))
  }

  async #call(nsid: string, search: string, options: FetchOptions): Promise<Uint8Array> {
    let response: FetchResponse
    try {
      const url = `${this.#url}/xrpc/${nsid}${search}`
      response = await this.#fetch(url, { timeoutMs: TIMEOUT_MS, ...options })
    } catch (error) {
      throw new PdsError(rootCause(error))
    }
    const { status, body } = response
    if (status === 200) return body
    const { error, message } = readJson(body)
    const name = typeof error === 'string' && /^\w{1,40}$/.test(error) ? error : ''
    throw new PdsError(`${this.#url} answered ${nsid} with ${status} ${name}`, {
      status,
      error: name,
      message: typeof message === 'string' ? message : '',
    })
  }
}

/** Some methods have no output, and a gateway's error page is not JSON. */
function readJson(body: Uint8Array): JsonObject {
  try {
    return parseJsonObject(body)
  } catch {
    return {}
  }
}
