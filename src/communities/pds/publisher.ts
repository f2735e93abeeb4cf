import { invalidRequest } from '../../errors.js'
import { boundedMap } from '../../net/bounded-map.js'
import { IMAGE_FIELDS, type Image, type ImageField } from '../images/image.js'
import { applyEdit, imageCids, type Version } from '../profile.js'
import { refusalIn } from './errors.js'
import type { ProfileRepo } from './profile-repo.js'

/** How long a PDS is trusted to keep an upload that no record names yet. */
const LOOSE_MS = 60 * 60_000

/** The record that a write replaces. */
export interface Replaced {
  /** Null for no record. Absent to replace any. */
  cid?: string | null
  /** The images that it names, which the PDS therefore has. */
  images: string[]
  /** Reads our copy of an image. */
  copyOf?(cid: string): Promise<Image | undefined>
}

/** Writes a record with its images, and uploads none that the PDS has. */
export class Publisher {
  /** When each image was uploaded, until a record names it. */
  readonly #loose = boundedMap<string, number>(10_000)

  /** What was written, which lacks any image that nobody has. Undefined if the swap is lost. */
  async put(repo: ProfileRepo, draft: Version, replaced: Replaced): Promise<Version | undefined> {
    const keyOf = (cid: string) => `${repo.did} ${cid}`
    const isLoose = (cid: string) => Date.now() < (this.#loose.get(keyOf(cid)) ?? 0) + LOOSE_MS
    let version = draft
    let assumed = imageCids(draft.profile).filter((c) => replaced.images.includes(c) || isLoose(c))
    const uploaded: string[] = []
    for (;;) {
      for (const field of IMAGE_FIELDS) {
        const cid = version.profile[field]?.ref.$link
        if (!cid || assumed.includes(cid) || uploaded.includes(cid)) continue
        const image = draft.images.find((own) => own.cid === cid) ?? (await replaced.copyOf?.(cid))
        if (image) {
          await upload(repo, field, image)
          uploaded.push(cid)
          this.#loose.set(keyOf(cid), Date.now())
        } else {
          const edit = { fields: { [field]: '' }, images: version.images }
          version = applyEdit(version.profile, edit, version.record)
        }
      }
      try {
        if (!(await repo.put(version, replaced.cid))) return undefined
        for (const cid of imageCids(version.profile)) this.#loose.delete(keyOf(cid))
        return version
      } catch (error) {
        const refusal = refusalIn(error)
        if (refusal?.error !== 'BlobNotFound' || assumed.length === 0) throw error
        // The reference PDS says which blob it lacks.
        const others = assumed.filter((cid) => !refusal.message.includes(cid))
        assumed = others.length < assumed.length ? others : []
      }
    }
  }
}

/** A PDS refuses an image for good if it is over its size limit, or was taken down there. */
async function upload(repo: ProfileRepo, field: ImageField, image: Image): Promise<void> {
  try {
    await repo.upload(image)
  } catch (error) {
    const refusal = refusalIn(error)
    if (refusal?.status !== 413 && refusal?.error !== 'InvalidRequest') throw error
    throw invalidRequest(`This server's PDS refuses the ${field}: send another ${field}Blob, or ""`)
  }
}
