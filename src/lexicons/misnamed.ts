import type { JsonObject } from '../encoding/json.js'
import { invalidRequest } from '../errors.js'
import type { Field } from './index.js'

const MAX_NAME_LENGTH = 64
const BLOB_SUFFIXES = ['', 'url', 'image', 'data', 'base64']
/** What a view has as its `avatar`. A client that sends the view back means no change by it. */
const OWN_IMAGE_URL = /^https?:\/\/[^/]+\/xrpc\/social\.coves\.community\.getImage\?/

const fold = (name: string): string => name.toLowerCase().replace(/[-_\s]/g, '')

/**
 * Unknown fields are ignored, so that an older server suits a newer client. That would lose data
 * sent under a near miss of a field's name, such as `avatar`, `display_name` or `category`.
 */
export function misnamedFieldCheck(fields: { name: string; field: Field }[]) {
  const known = new Set(fields.map(({ name }) => name))
  const meant = new Map(
    fields.flatMap(({ name, field }) => nearMisses(name, field).map((miss) => [miss, name])),
  )
  return (body: JsonObject, input: JsonObject): void => {
    for (const key in body) {
      const name = !known.has(key) && key.length <= MAX_NAME_LENGTH && meant.get(fold(key))
      if (name && (input[name] ?? '') === '' && holdsData(body[key])) {
        throw invalidRequest(`${key} is not a field of this method: send it as ${name}`)
      }
    }
  }
}

function nearMisses(name: string, field: Field): string[] {
  const folded = fold(name)
  if (field.type === 'array') return [folded, folded.replace(/ies$/, 'y').replace(/s$/, '')]
  if (!name.endsWith('Blob')) return [folded]
  return [folded, ...BLOB_SUFFIXES.map((suffix) => folded.replace(/blob$/, suffix))]
}

function holdsData(value: unknown): boolean {
  return typeof value === 'string' ? value !== '' && !OWN_IMAGE_URL.test(value) : value !== null
}
