import type { Identity } from './did-document.js'
import { importPoint } from './ec-keys.js'

/** An identity as text. Equal identities give equal texts. */
export function toStoredForm({ signingKey: key, pds, otherPds, handle }: Identity): string {
  return JSON.stringify({
    curve: key?.type,
    point: key?.point.toString('base64'),
    pds,
    otherPds,
    handle,
  })
}

export function fromStoredForm(text: string): Identity {
  const { curve, point, pds, otherPds, handle } = JSON.parse(text)
  return {
    signingKey: curve && importPoint(curve, Buffer.from(point, 'base64')),
    pds,
    otherPds,
    handle,
    isStored: true,
  }
}
