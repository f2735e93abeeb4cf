import { type JsonObject, parseJsonObject } from '../json.js'
import {
  answerError,
  type Fetch,
  FetchError,
  type FetchOptions,
  type FetchResponse,
} from './fetch.js'

/** With these, the server has understood the call and said no. */
const REFUSALS = [400, 401, 403, 404, 410, 413, 501]

export interface XrpcCall extends FetchOptions {
  /** As pairs, if a name is repeated. */
  params?: Record<string, string> | [string, string][]
  /** Sent as JSON, by POST. */
  input?: object
}

/** Calls an XRPC method. Any answer but 200 is a `FetchError` with its status and error name. */
export async function xrpcResponse(
  fetch: Fetch,
  origin: string,
  nsid: string,
  { params, input, ...options }: XrpcCall = {},
): Promise<FetchResponse> {
  const query = new URLSearchParams(params).toString()
  const json = input && {
    method: 'POST' as const,
    headers: { 'content-type': 'application/json', ...options.headers },
    body: JSON.stringify(input),
  }
  const url = `${origin}/xrpc/${nsid}`
  const response = await fetch(query ? `${url}?${query}` : url, { ...options, ...json })
  if (response.status !== 200) throw answerError(url, response, REFUSALS)
  return response
}

/** As `xrpcResponse`, for a method whose output is JSON, or nothing. */
export async function xrpc(
  fetch: Fetch,
  origin: string,
  nsid: string,
  call?: XrpcCall,
): Promise<JsonObject> {
  const { status, body } = await xrpcResponse(fetch, origin, nsid, call)
  try {
    return body.length === 0 ? {} : parseJsonObject(body)
  } catch (error) {
    const problem = `${origin}/xrpc/${nsid} ${(error as Error).message}`
    throw new FetchError('unreachable', problem, { status })
  }
}
