// Two checks on a firehose commit: that its author signed it, and that no commit was missed between
// the author's previous commit and this one.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { fromUint8Array, verifyBlock } from '@atcute/car'
import { decode, encode, fromBytes } from '@atcute/cbor'
import { fromString as parseCid, toString as toCidText } from '@atcute/cid'
import { MemoryBlockStore, NodeStore, NodeWalker } from '@atcute/mst'
import { isCommit } from '@atcute/repo'
import { sql } from 'kysely'
import type { DidResolver } from '../auth/identity/did-resolver.js'
import { verifySignatureRequiringLowS } from '../auth/identity/keys.js'
import { isTid } from '../communities/clock.js'
import { readInBatches, selectRowsFromJsonArray } from '../database/batch.js'
import type { Database } from '../database/database.js'
import { LookupDeadline } from '../lib/cache/lookup-deadline.js'
import { MAX_STORED } from './capacity.js'
import { lookUpIgnoringPermanentFailure } from './failures.js'
import {
  decodeJsonObjectOrEmpty,
  type Operation,
  type SignedCommit,
  tryToDecode,
} from './sources/source.js'
import type { Change } from './writer.js'

/** The CID of an empty Merkle Search Tree, which is the tree of any repository with no records. */
const EMPTY_TREE = 'bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm'
/**
 * How many of a commit's changed records are verified before yielding to the event loop, so that a
 * large commit does not hold up API requests.
 */
const PATHS_PER_TURN = 20

/** The operations that a commit proves, and the PDS that its author's DID document names. */
export interface VerifiedCommit {
  operations: Operation[]
  pds?: string
}

/**
 * Verifies a firehose commit's signature and blocks, and returns the record writes and deletions
 * that they prove. Returns undefined if verification fails. Throws if the account's signing key
 * cannot be fetched at present.
 *
 * The event's own list of operations is not signed. So whether a record was written or deleted is
 * read from the commit's signed Merkle tree instead.
 */
export async function verifyCommit(
  event: SignedCommit,
  dids: DidResolver,
): Promise<VerifiedCommit | undefined> {
  // The commit's blocks are decoded before the key is fetched, so that a malformed commit causes no
  // network call. Every error is caught, because the decoders throw many classes of error on bad
  // input, and `decodeCommitOperationsAndSignature` does nothing but decode.
  const proof = await decodeCommitOperationsAndSignature(event).catch(() => undefined)
  if (!proof) return undefined
  const { did } = event
  const deadline = new LookupDeadline()
  // The account may have changed its key without an identity event. So if the cached key does not
  // verify the signature, the key is fetched again and tried once more.
  for (const resolve of [
    () => dids.resolveDid(did, deadline),
    () => dids.refreshIdentityUnlessCoolingDown(did, deadline),
  ]) {
    const identity = await lookUpIgnoringPermanentFailure(resolve)
    if (
      identity?.signingKey &&
      verifySignatureRequiringLowS(identity.signingKey, proof.signed, proof.signature)
    ) {
      return { operations: proof.operations, pds: identity.pds }
    }
  }
  return undefined
}

/**
 * Whether the CAR file from a firehose `#sync` event describes a repository with no records. The
 * commit's signature is not checked.
 */
export function isEmptyRepository(car: Uint8Array): boolean {
  return tryToDecode(() => parseCommitCar(car).commit.data.$link) === EMPTY_TREE
}

/**
 * Looks up each of the event's record paths in the commit's Merkle tree. A path that is not in the
 * tree is a deletion. Also returns the commit's signature and the bytes that were signed, for the
 * caller to verify. Throws if a block is missing or does not match its CID.
 */
async function decodeCommitOperationsAndSignature({ did, rev, paths, getBlocks }: SignedCommit) {
  const { commit, blocks, getVerifiedBlock } = parseCommitCar(getBlocks())
  if (commit.did !== did || commit.rev !== rev) throw new Error('the commit is of another event')
  // `NodeStore` checks each tree node against its CID, and throws if a lookup needs a node that is
  // missing. So leaving out a block cannot make a record look deleted.
  const tree = new NodeStore(new MemoryBlockStore(blocks))
  const operations: Operation[] = []
  for (const path of paths) {
    const [collection, rkey] = path.split('/') as [string, string]
    const walker = await NodeWalker.create(tree, commit.data.$link)
    const cid = (await walker.findRpath(path))?.$link
    const bytes = cid && getVerifiedBlock(cid)
    const value = bytes ? { cid, record: decodeJsonObjectOrEmpty(() => decode(bytes)) } : undefined
    operations.push({ collection, rkey, value })
    if (operations.length % PATHS_PER_TURN === 0) await nextTurn()
  }
  const { sig, ...unsigned } = commit
  return { operations, signed: encode(unsigned), signature: fromBytes(sig) }
}

/**
 * Parses a CAR file whose root is a commit. The returned `getVerifiedBlock` function checks a block
 * against its CID. The blocks in the returned `blocks` map have not been checked.
 */
function parseCommitCar(car: Uint8Array) {
  const reader = fromUint8Array(car, { verifyBlocks: false })
  const blocks = new Map<string, Uint8Array<ArrayBuffer>>()
  for (const { cid, bytes } of reader) blocks.set(toCidText(cid), bytes as Uint8Array<ArrayBuffer>)
  function getVerifiedBlock(cid = ''): Uint8Array {
    const bytes = blocks.get(cid)
    if (!bytes) throw new Error('a block is missing')
    verifyBlock(parseCid(cid), bytes)
    return bytes
  }
  const commit: unknown = decode(getVerifiedBlock(reader.roots[0]?.$link))
  if (!isCommit(commit)) throw new Error('the root is not a commit')
  return { commit, blocks, getVerifiedBlock }
}

/**
 * Detects missed commits, by remembering the revision of the latest commit of each account that has
 * records in the index. Every commit of such an account is tracked, even one that changes no
 * indexed collection.
 *
 * Most commits need no other database write, so the revisions are kept in memory and saved
 * periodically. If a crash loses some, those accounts are merely read again from their PDS.
 */
export class CommitChains {
  readonly #database: Database
  readonly #heads = new Map<string, string>()
  readonly #unsaved = new Set<string>()
  /**
   * The highest value of `followed_accounts.resynced_at` (when an account was last read from its
   * PDS) among the rows loaded so far. The next load reads only the rows with a higher value.
   * Undefined before the first load.
   */
  #loadedUpTo: number | undefined

  constructor(database: Database) {
    this.#database = database
  }

  isTrackingRepo(did: string): boolean {
    return this.#heads.has(did)
  }

  forgetRepoHead(did: string): void {
    this.#heads.delete(did)
  }

  /**
   * Remembers the commit as its account's latest. If commits were missed between the previous one
   * and this one, returns the highest revision that a missed commit can have. Otherwise returns
   * undefined.
   */
  advanceRepoHeadAndDetectGap({ did, rev, since, paths }: SignedCommit): string | undefined {
    const head = this.#heads.get(did)
    if (head === undefined) {
      if (paths.length > 0 && this.#heads.size < MAX_STORED.account) this.#heads.set(did, rev)
      return undefined
    }
    if (rev <= head) return undefined
    this.#heads.set(did, rev)
    this.#unsaved.add(did)
    if (since === head) return undefined
    // The event's `since` field names the revision of the previous commit, which should be the last
    // revision seen here. If the field names a later revision, the commits up to that revision were
    // missed. If it names an earlier one, the repository was rolled back, so any commit up to this
    // one may have been missed.
    return isTid(since) && since > head ? since : rev
  }

  /**
   * Loads each account's latest known revision from the database. The first call loads all
   * accounts. Later calls load only the accounts that have been read from their PDS since the
   * previous call.
   */
  async loadRepoHeadsOfNewAccounts(): Promise<void> {
    const accounts = this.#database.read
      .selectFrom('followed_accounts')
      .select(['did', 'rev', 'seen_rev', 'resynced_at'])
    if (this.#loadedUpTo === undefined) {
      const latest = accounts.where('resynced_at', 'is not', null).orderBy('resynced_at', 'desc')
      const upTo = (await latest.limit(1).executeTakeFirst())?.resynced_at ?? 0
      for await (const rows of readInBatches(accounts, ['did'], { size: 10_000 }))
        this.#rememberRevisionsOfNewAccounts(rows)
      this.#loadedUpTo = upTo
      return
    }
    const newer = accounts.where('resynced_at', '>', this.#loadedUpTo).orderBy('resynced_at')
    const rows = await newer.limit(10_000).execute()
    this.#rememberRevisionsOfNewAccounts(rows)
    this.#loadedUpTo = rows.at(-1)?.resynced_at ?? this.#loadedUpTo
  }

  #rememberRevisionsOfNewAccounts(
    rows: { did: string; rev: string; seen_rev: string | null }[],
  ): void {
    for (const { did, rev, seen_rev } of rows) {
      if (!this.#heads.has(did)) this.#heads.set(did, seen_rev && seen_rev > rev ? seen_rev : rev)
    }
  }

  /**
   * Returns a database write that saves the latest revision of each account that has committed
   * since the last save, or undefined if there is nothing to save. Accounts for which `mustWait`
   * returns true are left for a later call.
   */
  createWriteThatSavesRepoHeads(mustWait: (did: string) => boolean): Change | undefined {
    const dids = [...this.#unsaved].filter((did) => !mustWait(did))
    if (dids.length === 0) return undefined
    for (const did of dids) this.#unsaved.delete(did)
    const json = JSON.stringify(dids.map((did) => ({ did, rev: this.#heads.get(did) })))
    const heads = selectRowsFromJsonArray(this.#database.dialect, json, {
      did: 'text',
      rev: 'text',
    })
    return async (db) => {
      await sql`update followed_accounts set seen_rev = heads.rev
        from ${heads} as heads where followed_accounts.did = heads.did`.execute(db)
    }
  }
}
