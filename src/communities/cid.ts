import { encode } from '@atcute/cbor'
import * as CID from '@atcute/cid'

/** Computes the CID that a PDS gives a record. The record must be in atproto's JSON form. */
export function computeRecordCid(record: object): string {
  return CID.toString(CID.createSync(CID.CODEC_DCBOR, encode(record)))
}

/** Computes the CID that a PDS gives a blob with these bytes. */
export function computeBlobCid(bytes: Uint8Array): string {
  return CID.toString(CID.createSync(CID.CODEC_RAW, bytes as Uint8Array<ArrayBuffer>))
}
