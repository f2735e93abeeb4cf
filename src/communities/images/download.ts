import { blobCid } from '../../encoding/cid.js'
import { type Fetch, FetchError } from '../../net/fetch.js'
import { MAX_FILE_BYTES } from './image.js'

const TIMEOUT_MS = 10_000

/** Fetches a blob from another host's PDS, and passes only the bytes that the CID names. */
export async function download(
  fetch: Fetch,
  pds: string,
  did: string,
  cid: string,
): Promise<Uint8Array> {
  const url = `${pds}/xrpc/com.atproto.sync.getBlob?${new URLSearchParams({ did, cid })}`
  const { status, body } = await fetch(url, {
    headers: { accept: '*/*' },
    maxBytes: MAX_FILE_BYTES,
    timeoutMs: TIMEOUT_MS,
  })
  if (status !== 200) {
    const problem = [400, 404, 410].includes(status) ? 'invalid' : 'unreachable'
    throw new FetchError(problem, `${url} answered ${status}`)
  }
  if (blobCid(body) !== cid) throw new FetchError('invalid', `${url} sent another blob`)
  return body
}
