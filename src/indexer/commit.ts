import { fromUint8Array, verifyBlock } from '@atcute/car'
import { decode, encode, fromBytes } from '@atcute/cbor'
import { toString as cidText, fromString } from '@atcute/cid'
import { MemoryBlockStore, NodeStore, NodeWalker } from '@atcute/mst'
import { isCommit } from '@atcute/repo'
import type { DidResolver } from '../identity/did-resolver.js'
import { verifyLowS } from '../identity/keys.js'
import { FetchBudget } from '../net/lookup-cache.js'
import { type Operation, recordFrom, type SignedCommit } from './events.js'
import { unlessRefused } from './lookups.js'

/** The root of a repository that has no records. */
const EMPTY_TREE = 'bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm'

/**
 * What a commit proves about its paths, or undefined if any part of the proof fails. The frame's
 * own list of actions is not signed, so only the tree says whether a path was written or deleted.
 * Throws if the account's key cannot be fetched now.
 */
export async function verifyCommit(
  event: SignedCommit,
  dids: DidResolver,
): Promise<Operation[] | undefined> {
  // Before the key is looked up, so that nonsense costs no fetch.
  const proven = await readProof(event).catch(() => undefined)
  if (!proven) return undefined
  const { did } = event
  const budget = new FetchBudget()
  // A key can change with no identity event, so a signature that fails gets a second look.
  for (const look of [() => dids.resolve(did, budget), () => dids.refresh(did, budget)]) {
    const key = (await unlessRefused(look))?.signingKey
    if (key && verifyLowS(key, proven.signed, proven.signature)) return proven.operations
  }
  return undefined
}

/** For a `#sync` event. The answer is not verified, and only decides whether to ask the PDS. */
export function hasRecords(car: Uint8Array): boolean {
  try {
    return open(car).commit.data.$link !== EMPTY_TREE
  } catch {
    return true
  }
}

async function readProof({ did, rev, paths, blocks: car }: SignedCommit) {
  const { commit, blocks, load } = open(car)
  if (commit.did !== did || commit.rev !== rev) throw new Error('the commit is of another event')
  // It checks each node against its CID, and throws if one on the way to a path is missing.
  const tree = new NodeStore(new MemoryBlockStore(blocks))
  const operations: Operation[] = []
  for (const path of paths) {
    const [collection, rkey] = path.split('/') as [string, string]
    const cid = (await (await NodeWalker.create(tree, commit.data.$link)).findRpath(path))?.$link
    const bytes = cid && load(cid)
    const value = bytes ? { cid, record: recordFrom(() => decode(bytes)) } : undefined
    operations.push({ collection, rkey, value })
  }
  const { sig, ...unsigned } = commit
  return { operations, signed: encode(unsigned), signature: fromBytes(sig) }
}

function open(car: Uint8Array) {
  const reader = fromUint8Array(car, { verifyBlocks: false })
  const blocks = new Map<string, Uint8Array<ArrayBuffer>>()
  for (const { cid, bytes } of reader) blocks.set(cidText(cid), bytes as Uint8Array<ArrayBuffer>)
  function load(cid = ''): Uint8Array {
    const bytes = blocks.get(cid)
    if (!bytes) throw new Error('a block is missing')
    verifyBlock(fromString(cid), bytes)
    return bytes
  }
  const commit: unknown = decode(load(reader.roots[0]?.$link))
  if (!isCommit(commit)) throw new Error('the root is not a commit')
  return { commit, blocks, load }
}
