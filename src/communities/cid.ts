import { encode } from '@atcute/cbor'
import * as CID from '@atcute/cid'

/** The CID that a PDS gives this record, which is in atproto's JSON form. */
export function recordCid(record: object): string {
  return CID.toString(CID.createSync(CID.CODEC_DCBOR, encode(record)))
}

export function blobCid(bytes: Uint8Array): string {
  return CID.toString(CID.createSync(CID.CODEC_RAW, bytes as Uint8Array<ArrayBuffer>))
}
