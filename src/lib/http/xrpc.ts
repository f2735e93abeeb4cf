import type { JsonObject } from '../json.js'
import {
  createResponseError,
  type Fetch,
  type FetchOptions,
  type FetchResponse,
  parseJsonResponse,
} from './fetch.js'

/**
 * The HTTP statuses that mean that a server has understood an XRPC call and refused it, so a retry
 * would not help. Any other error status is treated as a temporary failure.
 */
const REFUSALS = [400, 401, 403, 404, 410, 413, 501]

/** The arguments of a call to another server's XRPC method. */
export interface XrpcCall extends FetchOptions {
  /** The query parameters. Give them as pairs to repeat a name. */
  params?: Record<string, string> | [string, string][]
  /** A procedure's input, which is sent as JSON by POST. */
  input?: object
}

/** Calls an XRPC method, and returns its raw answer. Any status but 200 throws a `FetchError`. */
export async function fetchXrpcResponse(
  fetch: Fetch,
  origin: string,
  nsid: string,
  { params, input, ...options }: XrpcCall = {},
): Promise<FetchResponse> {
  const query = new URLSearchParams(params).toString()
  const postOptions = input && {
    method: 'POST' as const,
    headers: { 'content-type': 'application/json', ...options.headers },
    body: JSON.stringify(input),
  }
  const url = `${origin}/xrpc/${nsid}`
  const response = await fetch(query ? `${url}?${query}` : url, { ...options, ...postOptions })
  if (response.status !== 200) throw createResponseError(url, response, REFUSALS)
  return response
}

/** Calls an XRPC method, and returns its JSON output, or `{}` if the answer has no body. */
export async function callXrpc(
  fetch: Fetch,
  origin: string,
  nsid: string,
  call?: XrpcCall,
): Promise<JsonObject> {
  const response = await fetchXrpcResponse(fetch, origin, nsid, call)
  return response.body.length === 0 ? {} : parseJsonResponse(`${origin}/xrpc/${nsid}`, response)
}
