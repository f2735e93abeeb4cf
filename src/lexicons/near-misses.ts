// Unknown fields in a body are ignored. This file warns of those that look like a misspelled field.
import type { JsonObject } from '../lib/json.js'
import { type Field, getInputSchema, getMethodDefinition, resolveRef } from './index.js'

const MAX_NAME_LENGTH = 64
/**
 * The suffixes that API callers mistakenly write in place of `Blob` at the end of a field name. For
 * example, callers send `avatarUrl`, or just `avatar`, instead of `avatarBlob`.
 */
const BLOB_SUFFIXES = ['', 'url', 'image', 'data', 'base64']
const OWN_IMAGE_URL = /^https?:\/\/[^/]+\/xrpc\/social\.coves\.community\.getImage\?/

/**
 * Returns a function that lists warnings about misspelled field names in a request body, such as
 * `display_name` for `displayName`. Unknown fields are ignored, so without a warning the caller
 * would not notice that the value was dropped.
 */
export function createMisspelledFieldFinder(nsid: string): (body: JsonObject) => string[] {
  const fields: Record<string, Field> = getInputSchema(getMethodDefinition(nsid))?.properties ?? {}
  const fieldsBySpelling = new Map<string, string>()
  for (const [name, field] of Object.entries(fields)) {
    for (const spelling of listLikelyFieldNameVariants(name, resolveRef(field))) {
      fieldsBySpelling.set(spelling, name)
    }
  }

  return (body) => {
    // Keep at most one warning for each field of the lexicon, so that a body with thousands of
    // misspellings cannot produce thousands of warnings.
    const warnings = new Map<string, string>()
    for (const sentName in body) {
      if (sentName.length > MAX_NAME_LENGTH || Object.hasOwn(fields, sentName)) continue
      const name = fieldsBySpelling.get(normalizeFieldName(sentName))
      if (
        !name ||
        !isNonEmptyAndNotOwnImageUrl(body[sentName]) ||
        isNonEmptyAndNotOwnImageUrl(body[name])
      )
        continue
      const warning = `${sentName} is not a field of this method, and was ignored: send it as ${name}`
      warnings.set(name, warning)
    }
    return [...warnings.values()]
  }
}

function normalizeFieldName(name: string): string {
  return name.toLowerCase().replace(/[-_\s]/g, '')
}

/**
 * Lists the names that a caller might send when they mean this field, in lower case and without
 * separators. For example, `avatarBlob` gives `avatarblob`, `avatar`, `avatarurl` and others.
 */
function listLikelyFieldNameVariants(name: string, field: Field): string[] {
  const simple = normalizeFieldName(name)
  if (field.type === 'array') {
    const singular = simple.replace(/ies$/, 'y').replace(/s$/, '')
    return [simple, singular]
  }
  if (!name.endsWith('Blob')) return [simple]
  return [simple, ...BLOB_SUFFIXES.map((suffix) => simple.replace(/blob$/, suffix))]
}

function isNonEmptyAndNotOwnImageUrl(value: unknown): boolean {
  if (typeof value !== 'string') return value !== undefined && value !== null
  // Treat the URL of an image on this server like an empty value. A client that fetches a
  // community, edits it and sends the whole object back includes such URLs, without meaning to
  // change the images.
  return value !== '' && !OWN_IMAGE_URL.test(value)
}
