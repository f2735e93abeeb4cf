// Two checks on a firehose commit: that its author signed it, and that it follows their last one.

import { fromUint8Array, verifyBlock } from '@atcute/car'
import { decode, encode, fromBytes } from '@atcute/cbor'
import { toString as cidText, fromString } from '@atcute/cid'
import { MemoryBlockStore, NodeStore, NodeWalker } from '@atcute/mst'
import { isCommit } from '@atcute/repo'
import { sql } from 'kysely'
import type { DidResolver } from '../auth/identity/did-resolver.js'
import { verifyLowS } from '../auth/identity/keys.js'
import { isTid } from '../communities/clock.js'
import { inBatches, jsonRows } from '../database/batch.js'
import type { Database } from '../database/database.js'
import { LookupDeadline } from '../lib/cache/lookup-cache.js'
import type { Change } from './context.js'
import { unlessRefused } from './handles.js'
import { MAX_STORED } from './records.js'
import { type Operation, recordFrom, type SignedCommit } from './sources.js'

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
  const budget = new LookupDeadline()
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
  const { commit, blocks, load } = open(car())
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

/** Longer than a resync's transaction, whose rows show only when it ends. */
const LOAD_OVERLAP_MS = 5000

/**
 * The last commit seen of each account that has records here, whatever its collection. Most of
 * those commits need no write, so this is in memory. Losing some of it costs only a resync.
 */
export class CommitChains {
  readonly #database: Database
  readonly #heads = new Map<string, string>()
  readonly #unsaved = new Set<string>()
  #loadedAt: number | undefined

  constructor(database: Database) {
    this.#database = database
  }

  has(did: string): boolean {
    return this.#heads.has(did)
  }

  forget(did: string): void {
    this.#heads.delete(did)
  }

  /** If commits before this one were missed, returns the revision up to which they may go. */
  extend({ did, rev, since, paths }: SignedCommit): string | undefined {
    const head = this.#heads.get(did)
    if (head === undefined) {
      if (paths.length > 0 && this.#heads.size < MAX_STORED.account) this.#heads.set(did, rev)
      return undefined
    }
    if (rev <= head) return undefined
    this.#heads.set(did, rev)
    this.#unsaved.add(did)
    if (since === head) return undefined
    // A `since` before the head means that the repository was rolled back.
    return isTid(since) && since > head ? since : rev
  }

  /** Loads every account at first, and then those that a resync in any process has added. */
  async load(): Promise<void> {
    const [since, now] = [this.#loadedAt, Date.now()]
    const all = this.#database.read
      .selectFrom('followed_accounts')
      .select(['did', 'rev', 'seen_rev'])
    const batches =
      since === undefined
        ? inBatches(all, ['did'], { size: 10_000 })
        : [await all.where('resynced_at', '>', since - LOAD_OVERLAP_MS).execute()]
    for await (const rows of batches) {
      for (const { did, rev, seen_rev: seen } of rows) {
        if (!this.#heads.has(did)) this.#heads.set(did, seen && seen > rev ? seen : rev)
      }
    }
    this.#loadedAt = now
  }

  /** The change that saves the heads which have moved, except those that must wait for a row. */
  save(mustWait: (did: string) => boolean): Change | undefined {
    const dids = [...this.#unsaved].filter((did) => !mustWait(did) && this.#unsaved.delete(did))
    if (dids.length === 0) return undefined
    const json = JSON.stringify(dids.map((did) => ({ did, rev: this.#heads.get(did) })))
    const heads = jsonRows(this.#database.dialect, json, { did: 'text', rev: 'text' })
    return async (db) => {
      await sql`update followed_accounts set seen_rev = heads.rev
        from ${heads} as heads where followed_accounts.did = heads.did`.execute(db)
      return []
    }
  }
}
