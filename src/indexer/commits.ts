// Two checks on a firehose commit: that its author signed it, and that it follows their last one.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { fromUint8Array, verifyBlock } from '@atcute/car'
import { decode, encode, fromBytes } from '@atcute/cbor'
import { fromString as parseCid, toString as toCidText } from '@atcute/cid'
import { MemoryBlockStore, NodeStore, NodeWalker } from '@atcute/mst'
import { isCommit } from '@atcute/repo'
import { sql } from 'kysely'
import type { DidResolver } from '../auth/identity/did-resolver.js'
import { verifyLowS } from '../auth/identity/keys.js'
import { isTid } from '../communities/clock.js'
import { readInBatches, selectJsonRows } from '../database/batch.js'
import type { Database } from '../database/database.js'
import { LookupDeadline } from '../lib/cache/lookup-deadline.js'
import { MAX_STORED } from './capacity.js'
import { findUnlessRefused } from './failures.js'
import { decodeRecord, type Operation, type SignedCommit, tryToDecode } from './sources/source.js'
import type { Change } from './writer.js'

/** The root of the tree of a repository that has no records. */
const EMPTY_TREE = 'bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm'
/** The check of a large commit lets other requests run after this many paths. */
const PATHS_PER_TURN = 20

/** The operations that a commit proves, and the PDS that its author's DID document names. */
export interface VerifiedCommit {
  operations: Operation[]
  pds?: string
}

/**
 * Returns what a commit proves about its paths, or undefined if any part of the proof fails. The
 * frame's own list of actions is not signed, so only the tree says whether a path was written or
 * deleted. Throws if the account's key cannot be fetched at present.
 */
export async function verifyCommit(
  event: SignedCommit,
  dids: DidResolver,
): Promise<VerifiedCommit | undefined> {
  // The proof is read first, so that a malformed commit costs no fetch. Reading it only decodes
  // untrusted bytes, for which the decoders throw many classes of error.
  const proof = await readProof(event).catch(() => undefined)
  if (!proof) return undefined
  const { did } = event
  const deadline = new LookupDeadline()
  // A key can change without an identity event, so a failed signature is retried with a fresh key.
  for (const resolve of [() => dids.resolve(did, deadline), () => dids.refresh(did, deadline)]) {
    const identity = await findUnlessRefused(resolve)
    if (identity?.signingKey && verifyLowS(identity.signingKey, proof.signed, proof.signature)) {
      return { operations: proof.operations, pds: identity.pds }
    }
  }
  return undefined
}

/** Whether the unverified commit in a `#sync` event is that of a repository with no records. */
export function isEmptyRepository(car: Uint8Array): boolean {
  return tryToDecode(() => openCar(car).commit.data.$link) === EMPTY_TREE
}

/** Finds each path's record in the commit's tree. Throws if a block is missing or altered. */
async function readProof({ did, rev, paths, getBlocks }: SignedCommit) {
  const { commit, blocks, loadBlock } = openCar(getBlocks())
  if (commit.did !== did || commit.rev !== rev) throw new Error('the commit is of another event')
  // The store checks each node against its CID, and throws if one on the way to a path is missing.
  const tree = new NodeStore(new MemoryBlockStore(blocks))
  const operations: Operation[] = []
  for (const path of paths) {
    const [collection, rkey] = path.split('/') as [string, string]
    const walker = await NodeWalker.create(tree, commit.data.$link)
    const cid = (await walker.findRpath(path))?.$link
    const bytes = cid && loadBlock(cid)
    const value = bytes ? { cid, record: decodeRecord(() => decode(bytes)) } : undefined
    operations.push({ collection, rkey, value })
    if (operations.length % PATHS_PER_TURN === 0) await nextTurn()
  }
  const { sig, ...unsigned } = commit
  return { operations, signed: encode(unsigned), signature: fromBytes(sig) }
}

/**
 * Reads a CAR file whose root is a commit. Each block is checked against its CID when it is loaded.
 */
function openCar(car: Uint8Array) {
  const reader = fromUint8Array(car, { verifyBlocks: false })
  const blocks = new Map<string, Uint8Array<ArrayBuffer>>()
  for (const { cid, bytes } of reader) blocks.set(toCidText(cid), bytes as Uint8Array<ArrayBuffer>)
  function loadBlock(cid = ''): Uint8Array {
    const bytes = blocks.get(cid)
    if (!bytes) throw new Error('a block is missing')
    verifyBlock(parseCid(cid), bytes)
    return bytes
  }
  const commit: unknown = decode(loadBlock(reader.roots[0]?.$link))
  if (!isCommit(commit)) throw new Error('the root is not a commit')
  return { commit, blocks, loadBlock }
}

/**
 * Remembers the revision of the last commit, in any collection, of each account that has records
 * here. Most of those commits need no write, so it is kept in memory and saved now and then. Losing
 * part of it costs only a resync.
 */
export class CommitChains {
  readonly #database: Database
  readonly #heads = new Map<string, string>()
  readonly #unsaved = new Set<string>()
  /** The highest `resynced_at` that has been loaded. */
  #loadedUpTo: number | undefined

  constructor(database: Database) {
    this.#database = database
  }

  has(did: string): boolean {
    return this.#heads.has(did)
  }

  forget(did: string): void {
    this.#heads.delete(did)
  }

  /**
   * Notes a commit. If earlier ones were missed, returns the latest revision that they can have.
   */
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

  /** Loads every account the first time, and then those that any process has resynced since. */
  async load(): Promise<void> {
    const accounts = this.#database.read
      .selectFrom('followed_accounts')
      .select(['did', 'rev', 'seen_rev', 'resynced_at'])
    if (this.#loadedUpTo === undefined) {
      const latest = accounts.where('resynced_at', 'is not', null).orderBy('resynced_at', 'desc')
      const upTo = (await latest.limit(1).executeTakeFirst())?.resynced_at ?? 0
      for await (const rows of readInBatches(accounts, ['did'], { size: 10_000 }))
        this.#addHeads(rows)
      this.#loadedUpTo = upTo
      return
    }
    const newer = accounts.where('resynced_at', '>', this.#loadedUpTo).orderBy('resynced_at')
    const rows = await newer.limit(10_000).execute()
    this.#addHeads(rows)
    this.#loadedUpTo = rows.at(-1)?.resynced_at ?? this.#loadedUpTo
  }

  #addHeads(rows: { did: string; rev: string; seen_rev: string | null }[]): void {
    for (const { did, rev, seen_rev } of rows) {
      if (!this.#heads.has(did)) this.#heads.set(did, seen_rev && seen_rev > rev ? seen_rev : rev)
    }
  }

  /** Returns the change that saves the heads which have moved, except where `mustWait` is true. */
  prepareSave(mustWait: (did: string) => boolean): Change | undefined {
    const dids = [...this.#unsaved].filter((did) => !mustWait(did))
    if (dids.length === 0) return undefined
    for (const did of dids) this.#unsaved.delete(did)
    const json = JSON.stringify(dids.map((did) => ({ did, rev: this.#heads.get(did) })))
    const heads = selectJsonRows(this.#database.dialect, json, { did: 'text', rev: 'text' })
    return async (db) => {
      await sql`update followed_accounts set seen_rev = heads.rev
        from ${heads} as heads where followed_accounts.did = heads.did`.execute(db)
    }
  }
}
