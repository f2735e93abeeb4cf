import { createHmac, timingSafeEqual } from 'node:crypto'
import type { BlobRef, ImageField } from './image.js'

const HOUR_MS = 3_600_000
/**
 * How far the clock of the server that signed an image URL may be ahead of the clock of the server
 * that verifies it.
 */
const CLOCK_SKEW_MS = 60_000

type Profile = Partial<Record<ImageField, BlobRef>> & { visibility: string; createdBy: string }

/**
 * The values that the signature in a private community's image URL covers. They include
 * `createdBy`, so the URL stops working if the community's creator changes.
 */
interface ProofSubject {
  did: string
  createdBy: string
  cid: string
}

/**
 * Builds the image URLs in API responses. A browser sends no access token when it loads an `<img>`,
 * so a private community's URLs carry a signature in their `proof` parameter instead. The signature
 * is valid during the clock hour in which it was made, and during the next.
 */
export class ImageLinks {
  readonly #publicUrl: string
  readonly #secret: string

  constructor(publicUrl: string, secret: string) {
    this.#publicUrl = publicUrl
    this.#secret = secret
  }

  /**
   * Builds the URL of a community's image, or of its thumbnail. Undefined if it has no such image.
   */
  buildCommunityImageUrl(
    { did, profile }: { did: string; profile: Profile },
    field: ImageField,
    size?: 'thumb',
  ): string | undefined {
    const cid = profile[field]?.ref.$link
    if (!cid) return undefined
    const query = new URLSearchParams({ community: did, cid })
    if (size) query.set('size', size)
    if (profile.visibility === 'private') {
      query.set(
        'proof',
        this.#computeImageUrlSignature({ did, createdBy: profile.createdBy, cid }, Date.now()),
      )
    }
    return `${this.#publicUrl}/xrpc/social.coves.community.getImage?${query}`
  }

  /**
   * Whether `proof`, the signature in an image URL, is valid for this image. It must have been made
   * during the current or the previous clock hour, by any server that shares this secret. A signature
   * for the next hour passes during the last minute of this one, since that server's clock may be ahead.
   */
  isValidImageUrlSignature(proof: string, subject: ProofSubject): boolean {
    const given = Buffer.from(proof)
    const now = Date.now()
    return [now, now - HOUR_MS, now + CLOCK_SKEW_MS].some((time) => {
      const expected = Buffer.from(this.#computeImageUrlSignature(subject, time))
      return given.length === expected.length && timingSafeEqual(given, expected)
    })
  }

  #computeImageUrlSignature({ did, createdBy, cid }: ProofSubject, time: number): string {
    const signed = JSON.stringify([did, createdBy, cid, Math.floor(time / HOUR_MS)])
    return createHmac('sha256', this.#secret).update(signed).digest('base64url')
  }
}
