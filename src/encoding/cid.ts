import { hash } from 'node:crypto'
import { jsonToIpld } from '@atproto/common-web'
import * as dagCbor from '@ipld/dag-cbor'
import { CID } from 'multiformats/cid'
import * as raw from 'multiformats/codecs/raw'
import * as digest from 'multiformats/hashes/digest'

const SHA_256 = 0x12

function cidOf(codec: number, bytes: Uint8Array): string {
  return CID.createV1(codec, digest.create(SHA_256, hash('sha256', bytes, 'buffer'))).toString()
}

/** The CID that a PDS gives this record, which is in atproto's JSON form. */
export function recordCid(record: object): string {
  return cidOf(dagCbor.code, dagCbor.encode(jsonToIpld(record)))
}

export function blobCid(bytes: Uint8Array): string {
  return cidOf(raw.code, bytes)
}
