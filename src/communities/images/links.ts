import { createHmac, timingSafeEqual } from 'node:crypto'
import type { BlobRef, ImageField } from './image.js'

const HOUR_MS = 3_600_000

type Profile = Partial<Record<ImageField, BlobRef>> & { visibility: string; createdBy: string }

interface Subject {
  did: string
  createdBy: string
  cid: string
}

/**
 * Makes the image URLs of views. An `<img>` sends no credential, so a private community's URL
 * carries a proof that its creator was given it. The proof holds for this hour and the next.
 */
export class ImageLinks {
  readonly #publicUrl: string
  readonly #secret: string

  constructor(publicUrl: string, secret: string) {
    this.#publicUrl = publicUrl
    this.#secret = secret
  }

  url({ did, profile }: { did: string; profile: Profile }, field: ImageField): string | undefined {
    const cid = profile[field]?.ref.$link
    if (!cid) return undefined
    const query = new URLSearchParams({ community: did, cid })
    if (profile.visibility === 'private') {
      query.set('proof', this.#proof({ did, createdBy: profile.createdBy, cid }, Date.now()))
    }
    return `${this.#publicUrl}/xrpc/social.coves.community.getImage?${query}`
  }

  verify(proof: string, subject: Subject): boolean {
    const given = Buffer.from(proof)
    // The minute allows for a replica whose clock is ahead.
    return [0, -HOUR_MS, 60_000].some((offset) => {
      const expected = Buffer.from(this.#proof(subject, Date.now() + offset))
      return given.length === expected.length && timingSafeEqual(given, expected)
    })
  }

  #proof({ did, createdBy, cid }: Subject, time: number): string {
    const signed = JSON.stringify([did, createdBy, cid, Math.floor(time / HOUR_MS)])
    return createHmac('sha256', this.#secret).update(signed).digest('base64url')
  }
}
