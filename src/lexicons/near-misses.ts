// Unknown fields in a body are ignored. This file warns of those that look like a misspelled field.
import type { JsonObject } from '../lib/json.js'
import { type Field, getInputSchema, getMethod, resolveRef } from './index.js'

const MAX_NAME_LENGTH = 64
/** What people write in place of `Blob`, as in `avatar` or `avatarUrl` for `avatarBlob`. */
const BLOB_SUFFIXES = ['', 'url', 'image', 'data', 'base64']
const OWN_IMAGE_URL = /^https?:\/\/[^/]+\/xrpc\/social\.coves\.community\.getImage\?/

/**
 * Returns a function that gives a warning for each field whose data was sent under a similar name,
 * such as `display_name` for `displayName`. Without one, the caller would not see that it was lost.
 */
export function createNearMissFinder(nsid: string): (body: JsonObject) => string[] {
  const fields: Record<string, Field> = getInputSchema(getMethod(nsid))?.properties ?? {}
  const fieldsBySpelling = new Map<string, string>()
  for (const [name, field] of Object.entries(fields)) {
    for (const spelling of listSpellings(name, resolveRef(field))) {
      fieldsBySpelling.set(spelling, name)
    }
  }

  return (body) => {
    // Keep one warning for each real field, so that a body cannot cause any number of them.
    const warnings = new Map<string, string>()
    for (const sentName in body) {
      if (sentName.length > MAX_NAME_LENGTH || Object.hasOwn(fields, sentName)) continue
      const name = fieldsBySpelling.get(simplifyName(sentName))
      if (!name || !hasData(body[sentName]) || hasData(body[name])) continue
      const warning = `${sentName} is not a field of this method, and was ignored: send it as ${name}`
      warnings.set(name, warning)
    }
    return [...warnings.values()]
  }
}

function simplifyName(name: string): string {
  return name.toLowerCase().replace(/[-_\s]/g, '')
}

/** Lists the names, in lower case and with no separators, that a caller may use for this field. */
function listSpellings(name: string, field: Field): string[] {
  const simple = simplifyName(name)
  if (field.type === 'array') {
    const singular = simple.replace(/ies$/, 'y').replace(/s$/, '')
    return [simple, singular]
  }
  if (!name.endsWith('Blob')) return [simple]
  return [simple, ...BLOB_SUFFIXES.map((suffix) => simple.replace(/blob$/, suffix))]
}

function hasData(value: unknown): boolean {
  if (typeof value !== 'string') return value !== undefined && value !== null
  // A client that sends a whole view back includes our own image URLs, and means no change by them.
  return value !== '' && !OWN_IMAGE_URL.test(value)
}
