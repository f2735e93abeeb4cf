// The firehose: `com.atproto.sync.subscribeRepos` at a relay or a PDS.
import { decode, decodeFirst, encode, fromBytes } from '@atcute/cbor'
import { parseAccountInactiveReason } from '../../auth/identity/repo-status.js'
import { isTid } from '../../communities/clock.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { callXrpc } from '../../lib/http/xrpc.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { classifyFailure } from '../failures.js'
import { INDEXER_TIMING } from '../timing.js'
import {
  type Cursor,
  decodeEventOrMarkMalformed,
  hashStreamUrl,
  isProfileOrSubscriptionPath,
  type Message,
  requireAccountDid,
  type Source,
  tryToDecode,
  wasStreamSequenceReset,
} from './source.js'

const COMMIT_HEADER = encode({ op: 1, t: '#commit' })
const COLLECTION_PREFIX = Buffer.from('social.coves.community.')
const REPO_KEY = Buffer.from(encode('repo'))
/** The first byte of a CBOR text string of 24 to 255 bytes. The second byte is the length. */
const SHORT_STRING = 0x78
// The atproto sync specification limits a firehose frame's size and a commit's number of
// operations.
const MAX_FRAME_BYTES = 5_000_000
const MAX_OPERATIONS = 200
const DESCRIBE_TIMEOUT_MS = 2000
/**
 * How many times a server may refuse `describeServer` before we conclude that it is not a PDS. A
 * relay's proxy may refuse every request except those for the event stream, and so never answer
 * clearly that the method does not exist.
 */
const MAX_DESCRIBE_REFUSALS = 3

/**
 * Creates the object that builds the URLs and decodes the frames of the firehose at `wsOrigin`,
 * which is a `ws://` or `wss://` origin.
 */
export function createFirehoseSource(wsOrigin: string, fetch: Fetch): Source {
  const origin = toHttpOrigin(wsOrigin)
  const url = `${wsOrigin}/xrpc/com.atproto.sync.subscribeRepos`
  return {
    ids: [hashStreamUrl(url)],
    origin,
    buildCandidateStreamUrls: (cursor) => [cursor ? `${url}?cursor=${cursor.position}` : url],
    isPds: createIsServerAPdsCheck(fetch, origin),
    createCursorForCurrentTime: () => ({ position: 0, time: Date.now() }),
    findAuthorOfIrrelevantCommit: peekRepoDidIfCommitIsIrrelevant,
    decodeFrame,
    // Missed events are detected from the sequence numbers. A jump forward in time is no evidence,
    // because an event's time is chosen by its author.
    wereEventsMissedOnResume: (asked, first) =>
      first.position > asked.position + 1 || wasStreamSequenceReset(asked, first),
  }
}

/** Returns the origin at which a firehose's host answers XRPC calls. */
export function toHttpOrigin(wsOrigin: string): string {
  return wsOrigin.replace(/^ws/, 'http')
}

/**
 * Creates a function that says whether the server at `origin` is a PDS. It calls `describeServer`,
 * which only a PDS implements, and remembers a yes or a no for good. If the call fails, the
 * function returns undefined, and calls the server again only after a short wait.
 */
export function createIsServerAPdsCheck(fetch: Fetch, origin: string): Source['isPds'] {
  let answer: Promise<boolean | undefined> | undefined
  let askAgainAt = Number.POSITIVE_INFINITY
  let refusals = 0

  async function askWhetherServerIsPds(): Promise<boolean | undefined> {
    askAgainAt = Number.POSITIVE_INFINITY
    try {
      const options = { timeoutMs: DESCRIBE_TIMEOUT_MS }
      const description = await callXrpc(
        fetch,
        origin,
        'com.atproto.server.describeServer',
        options,
      )
      return Array.isArray(description.availableUserDomains)
    } catch (error) {
      if (!(error instanceof FetchError)) throw error
      if (classifyFailure(error).kind === 'unsupported') return false
      if (error.isFinal && ++refusals >= MAX_DESCRIBE_REFUSALS) return false
      askAgainAt = performance.now() + INDEXER_TIMING.retryMs
      return undefined
    }
  }

  return () => {
    if (!answer || performance.now() >= askAgainAt) answer = askWhetherServerIsPds()
    return answer
  }
}

/**
 * Returns the author's DID if the frame is a commit that touches no `social.coves.community.*`
 * record. Nearly all of a relay's frames are such commits, so this searches the raw bytes, which is
 * several times faster than decoding them.
 *
 * An author can mislead the search by putting the bytes of the CBOR key `repo` in a record key.
 * That commit is then ignored. This is harmless: the author's next commit reveals that one was
 * missed, and the account is read again from its PDS.
 */
function peekRepoDidIfCommitIsIrrelevant(frame: Buffer): string | undefined {
  const isCommit = COMMIT_HEADER.every((byte, index) => frame[index] === byte)
  if (!isCommit || frame.includes(COLLECTION_PREFIX)) return undefined
  const keyStart = frame.indexOf(REPO_KEY)
  const valueStart = keyStart + REPO_KEY.length
  if (keyStart < 0 || frame[valueStart] !== SHORT_STRING) return undefined
  const length = frame[valueStart + 1] ?? 0
  return frame.toString('latin1', valueStart + 2, valueStart + 2 + length)
}

function decodeFrame(frame: Buffer): Message | undefined {
  if (frame.length > MAX_FRAME_BYTES) return undefined
  return tryToDecode(() => {
    const [header, rest] = decodeFirst(frame)
    const body: JsonObject = decode(rest)
    if (header.op === -1) return { kind: 'notice', name: String(body.error) }
    if (header.t === '#info') return { kind: 'notice', name: String(body.name) }
    const time = Date.parse(body.time as string)
    return decodeEventOrMarkMalformed(body.seq, time, (cursor) =>
      parseFirehoseEvent(header.t, body, cursor),
    )
  })
}

/**
 * Converts a firehose frame's decoded body to a `Message`. `type` is the type in the frame's
 * header, such as `#commit`. Throws if the body is malformed.
 */
function parseFirehoseEvent(type: unknown, body: JsonObject, cursor: Cursor): Message {
  const getBlocks = () => fromBytes(body.blocks as { $bytes: string })
  switch (type) {
    case '#identity':
      return { kind: 'identity', did: requireAccountDid(body.did), ...cursor }
    case '#account':
      return {
        kind: 'account',
        did: requireAccountDid(body.did),
        status: parseAccountInactiveReason(body),
        ...cursor,
      }
    case '#sync':
      return { kind: 'sync', did: requireAccountDid(body.did), blocks: getBlocks(), ...cursor }
    case '#commit': {
      const { repo, rev, since, ops } = body
      const paths = listIndexableRecordPaths(ops as unknown[])
      if (!isTid(rev) || paths.length > MAX_OPERATIONS) throw new TypeError('not a valid commit')
      const did = requireAccountDid(repo)
      return { kind: 'commit', did, rev, since, paths, getBlocks, ...cursor }
    }
    default:
      return { kind: 'other', ...cursor }
  }
}

/**
 * Lists the `collection/rkey` paths of the operations that change a community profile or a
 * subscription.
 */
function listIndexableRecordPaths(operations: unknown[]): string[] {
  return operations.flatMap((operation) => {
    const path = isObject(operation) ? String(operation.path) : ''
    const [collection, rkey, extra] = path.split('/')
    return extra === undefined && isProfileOrSubscriptionPath(collection, rkey) ? [path] : []
  })
}
