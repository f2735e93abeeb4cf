import { type JsonObject, parseJsonObject } from '../../encoding/json.js'
import { rootCause } from '../../errors.js'
import {
  type Fetch,
  type FetchOptions,
  type FetchResponse,
  retryAfterSeconds,
} from '../../net/fetch.js'
import type { Bill } from './bill.js'
import { PdsError } from './errors.js'

const TIMEOUT_MS = 10_000
/** A record may have a million bytes, and more as JSON. */
const MAX_JSON_BYTES = 2 * 1024 * 1024
/** For a 429 that names no wait, and one that names too long a wait. */
const WAIT_S = { usual: 60, most: 86_400 }

export function textIn(output: JsonObject, field: string): string {
  const value = output[field]
  if (typeof value !== 'string') throw new PdsError(`the PDS's answer has no ${field}`)
  return value
}

/** XRPC calls to one PDS, through the guarded fetch. */
export class PdsClient {
  readonly #fetch: Fetch
  readonly #url: string
  readonly #bill: Bill | undefined

  constructor(fetch: Fetch, url: string, bill?: Bill) {
    this.#fetch = fetch
    this.#url = url
    this.#bill = bill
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
    await this.#bill?.charge(nsid)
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
    const wait = Math.min(retryAfterSeconds(response) ?? WAIT_S.usual, WAIT_S.most)
    throw new PdsError(`${this.#url} answered ${nsid} with ${status} ${name}`, {
      status,
      error: name,
      message: typeof message === 'string' ? message : '',
      retryAfter: status === 429 ? wait : undefined,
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
