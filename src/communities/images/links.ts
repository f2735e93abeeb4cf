import { createHmac, timingSafeEqual } from 'node:crypto'
import type { BlobRef, ImageField } from './image.js'

const HOUR_MS = 3_600_000
/** How far the clock that made a proof may be ahead of the clock that checks it. */
const CLOCK_SKEW_MS = 60_000

type Profile = Partial<Record<ImageField, BlobRef>> & { visibility: string; createdBy: string }

/** What a proof is bound to. It stops working when the community gets another creator. */
interface ProofSubject {
  did: string
  createdBy: string
  cid: string
}

/**
 * Makes the image URLs in views. An `<img>` sends no token, so a private community's URL carries a
 * proof that its creator was given it. The proof is valid during that clock hour and the next.
 */
export class ImageLinks {
  readonly #publicUrl: string
  readonly #secret: string

  constructor(publicUrl: string, secret: string) {
    this.#publicUrl = publicUrl
    this.#secret = secret
  }

  /** Builds the URL of a community's image, or of its thumbnail. Undefined if it has no such image. */
  createUrl(
    { did, profile }: { did: string; profile: Profile },
    field: ImageField,
    size?: 'thumb',
  ): string | undefined {
    const cid = profile[field]?.ref.$link
    if (!cid) return undefined
    const query = new URLSearchParams({ community: did, cid })
    if (size) query.set('size', size)
    if (profile.visibility === 'private') {
      query.set('proof', this.#createProof({ did, createdBy: profile.createdBy, cid }, Date.now()))
    }
    return `${this.#publicUrl}/xrpc/social.coves.community.getImage?${query}`
  }

  /** Whether `proof` was made for this image, by any replica, during this clock hour or the last. */
  isValidProof(proof: string, subject: ProofSubject): boolean {
    const given = Buffer.from(proof)
    const now = Date.now()
    return [now, now - HOUR_MS, now + CLOCK_SKEW_MS].some((time) => {
      const expected = Buffer.from(this.#createProof(subject, time))
      return given.length === expected.length && timingSafeEqual(given, expected)
    })
  }

  #createProof({ did, createdBy, cid }: ProofSubject, time: number): string {
    const signed = JSON.stringify([did, createdBy, cid, Math.floor(time / HOUR_MS)])
    return createHmac('sha256', this.#secret).update(signed).digest('base64url')
  }
}
