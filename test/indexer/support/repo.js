import { sign } from 'node:crypto'
import { buffer } from 'node:stream/consumers'
import { writeCarStream } from '@atcute/car'
import { encode, toBytes } from '@atcute/cbor'
import { createSync, fromString, toCidLink } from '@atcute/cid'
import { findRpathAndBuildProof, MemoryBlockStore, NodeStore, NodeWrangler } from '@atcute/mst'
import { TID } from '@atproto/common-web'

export const PROFILE = 'social.coves.community.profile'
export const SUBSCRIPTION = 'social.coves.community.subscription'

export const linkTo = (bytes) => toCidLink(createSync(0x71, bytes))

export const subscription = (subject, fields) => ({
  $type: SUBSCRIPTION,
  subject,
  createdAt: new Date().toISOString(),
  ...fields,
})

function signLowS({ privateKey: key }, bytes) {
  const signature = sign('sha256', bytes, { key, dsaEncoding: 'ieee-p1363' })
  return signature[32] < 0x7f ? signature : signLowS({ privateKey: key }, bytes)
}

/** A user's repository: a real tree, and commits signed with the user's key of the moment. */
export class Repo {
  /** Path → `{cid, value}`. */
  records = new Map()
  rev = TID.nextStr()
  #blocks
  #tree
  #root

  /** Starts with the tree of `template`, if there is one. */
  constructor(user, template) {
    this.user = user
    this.did = user.did
    this.#blocks = template ? template.#blocks : new MemoryBlockStore()
    this.#tree = template ? template.#tree : new NodeStore(this.#blocks)
    this.#root = template ? template.#root : null
  }

  /** Changes the tree and makes no commit. A record is an object, raw bytes, or null to delete. */
  async store(path, record) {
    const wrangler = new NodeWrangler(this.#tree)
    const action = record ? (this.records.has(path) ? 'update' : 'create') : 'delete'
    const bytes = record instanceof Uint8Array ? record : record && encode(record)
    const cid = bytes ? linkTo(bytes) : null
    if (cid) {
      await this.#blocks.put(cid.$link, bytes)
      this.records.set(path, { cid: cid.$link, value: record })
      this.#root = await wrangler.putRecord(this.#root, path, cid)
    } else {
      this.records.delete(path)
      this.#root = await wrangler.deleteRecord(this.#root, path)
    }
    return { action, path, cid }
  }

  /** `writes` maps paths to records. `signed` changes the commit before it is signed. */
  async commit(writes, { rev = TID.nextStr(), key = this.user.key, signed } = {}) {
    const ops = []
    for (const [path, record] of Object.entries(writes)) ops.push(await this.store(path, record))
    const needed = new Set()
    for (const { path, cid } of ops) {
      const [, proof] = await findRpathAndBuildProof(this.#tree, this.#root, path)
      for (const each of [...proof, ...(cid ? [cid.$link] : [])]) needed.add(each)
    }
    const data = toCidLink(fromString(this.#root))
    const unsigned = { did: this.did, version: 3, data, rev, prev: null, ...signed }
    const commit = encode({ ...unsigned, sig: toBytes(signLowS(key, encode(unsigned))) })
    const { found } = await this.#blocks.getMany([...needed])
    const since = this.rev
    this.rev = rev
    const root = linkTo(commit)
    const blocks = new Map([[root.$link, commit], ...found])
    return { kind: 'commit', did: this.did, rev, since, ops, root, blocks, writes }
  }
}

/** The body of a `#commit` frame, without `seq` and `time`. */
export async function commitBody({ did, rev, since, ops, root, blocks }) {
  const entries = [...blocks].map(([cid, data]) => ({ cid: fromString(cid).bytes, data }))
  const car = toBytes(await buffer(writeCarStream([root], entries)))
  const unused = { rebase: false, tooBig: false, blobs: [] }
  return { repo: did, rev, since, commit: root, ops, blocks: car, ...unused }
}

export const frame = (type, body) => Buffer.concat([encode({ op: 1, t: type }), encode(body)])
