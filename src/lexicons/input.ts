import { Lexicons, type LexString, type LexXrpcParameters, ValidationError } from '@atproto/lexicon'
import { parse, stringify } from 'bcp-47'
import { invalidRequest } from '../lib/errors.js'
import type { JsonObject } from '../lib/json.js'
import { cutText } from '../text.js'
import { type Field, inputOf, lexicons, methodOf, resolve } from './index.js'

const BOOLEANS = new Map(Object.entries({ true: true, false: false, 1: true, 0: false }))
const MAX_LANGUAGE_LENGTH = 64
const MAX_NAME_LENGTH = 64
const BLOB_SUFFIXES = ['', 'url', 'image', 'data', 'base64']
/** What a view has as its `avatar`. A client that sends the view back means no change by it. */
const OWN_IMAGE_URL = /^https?:\/\/[^/]+\/xrpc\/social\.coves\.community\.getImage\?/

/**
 * Makes the function that turns a method's query string or body into its checked input.
 * Values are first put in the form that the lexicon wants, and unknown fields are dropped.
 */
export function inputReader(nsid: string): (source: JsonObject) => unknown {
  const method = methodOf(nsid)
  const schema = inputOf(method)
  if (!schema) return () => undefined
  const isQuery = method.type === 'query'
  const fields = Object.entries<Field>(schema.properties).map(([name, declared]) => {
    const field = resolve(declared)
    // In a body, an empty string is how free text is removed. Elsewhere it is a blank form field.
    const keepsEmpty = !isQuery && isFreeText(field) && !schema.required?.includes(name)
    const keepsNull = 'nullable' in schema && schema.nullable?.includes(name)
    return { name, field, keepsEmpty, keepsNull }
  })
  const checkParams = schema.type === 'params' ? paramsCheck(schema) : undefined

  return (source) => {
    const input: JsonObject = {}
    for (const { name, field, keepsEmpty, keepsNull } of fields) {
      const given = source[name]
      if (given === undefined || (given === null && !keepsNull)) continue
      const value = normalize(name, isQuery ? fromQuery(name, given, field) : given, field)
      if (value !== '' || keepsEmpty) input[name] = value
    }
    if (checkParams) return validating(() => checkParams(input))
    return validating(() => lexicons.assertValidXrpcInput(nsid, input))
  }
}

/** Checks them as an object. The library's check of parameters makes an `Error` for each absent one. */
function paramsCheck(params: LexXrpcParameters): (input: JsonObject) => unknown {
  const id = 'social.coves.params'
  const alone = new Lexicons([{ lexicon: 1, id, defs: { main: { ...params, type: 'object' } } }])
  return (input) => {
    const result = alone.validate(id, input)
    if (!result.success) throw result.error
    return result.value
  }
}

function isFreeText(field: Field): boolean {
  return field.type === 'string' && !(field.enum || field.format || field.minLength)
}

/** A query string gives a list by repeating the name. */
function fromQuery(name: string, given: unknown, field: Field): unknown {
  if (field.type === 'array') return given && [given].flat()
  if (Array.isArray(given)) throw invalidRequest(`${name} must be given only once`)
  return given
}

/**
 * The canonical form of a value that can mean only one thing, such as `"4"` or `Public`.
 * Any other is returned as it is, for the validator to refuse by name.
 */
function normalize(name: string, given: unknown, field: Field): unknown {
  if (field.type === 'string')
    return typeof given === 'string' ? normalizeText(name, given, field) : given
  const value = typeof given === 'string' ? given.trim() : given
  if (field.type === 'boolean' && typeof value !== 'object') {
    return BOOLEANS.get(String(value).toLowerCase()) ?? value
  }
  if (field.type === 'integer') {
    const number = typeof value === 'string' && /^[+-]?\d+(\.0+)?$/.test(value) ? +value : value
    // A short page loses nothing, since the cursor leads to the rest.
    const most = name === 'limit' ? field.maximum : undefined
    return most && typeof number === 'number' ? Math.min(number, most) : number
  }
  if (
    field.type === 'array' &&
    Array.isArray(value) &&
    value.length <= (field.maxLength ?? Infinity)
  ) {
    return value.map((item, index) => normalize(`${name}/${index}`, item, resolve(field.items)))
  }
  return value
}

function normalizeText(name: string, value: string, field: LexString): string {
  // PostgreSQL cannot store a NUL, and CBOR cannot encode half a surrogate pair.
  if (value.includes('\0') || !value.isWellFormed()) {
    throw invalidRequest(`${name} must be valid Unicode text with no NUL character`)
  }
  // The validator counts to the end, in quadratic time on Node 20. This stops at the limit.
  const head = value.slice(0, field.maxLength)
  if (field.maxGraphemes && cutText(head, field.maxGraphemes, Infinity) !== head) {
    throw invalidRequest(`${name} must not be longer than ${field.maxGraphemes} graphemes`)
  }
  if (field.enum && !field.enum.includes(value)) {
    const wanted = value.trim().toLowerCase()
    return field.enum.find((choice) => choice.toLowerCase() === wanted) ?? wanted
  }
  // A language that an empty string removes cannot declare the format.
  if (field.format === 'language' || name === 'language') return canonicalLanguage(value)
  return field.format ? value.trim() : value
}

/** `en_us` as `en-US`. RFC 5646 §2.1.1: case carries no meaning, but the validator heeds it. */
export function canonicalLanguage(value: string): string {
  if (value.length > MAX_LANGUAGE_LENGTH) return value
  const tag = value.trim().replaceAll('_', '-')
  return stringify(parse(tag, { normalize: false })) || tag
}

/** Turns the validator's complaint into a 400 whose message starts with the field. */
function validating<T>(validate: () => T): T {
  try {
    return validate()
  } catch (error) {
    if (!(error instanceof ValidationError)) throw error
    throw invalidRequest(
      error.message
        .replace(/^\w+ must have the property "(.+)"$/, '$1 is required')
        .replace(/^(Input|Object)\//, ''),
    )
  }
}

/**
 * Makes the function that warns of data sent under a near miss of a field's name, such as `avatar`,
 * `display_name` or `category`. Like any unknown field it is ignored, which the caller may not notice.
 */
export function nearMissFinder(nsid: string): (body: JsonObject) => string[] {
  const fields: Record<string, Field> = inputOf(methodOf(nsid))?.properties ?? {}
  const meant = new Map(
    Object.entries(fields).flatMap(([name, field]) =>
      nearMisses(name, resolve(field)).map((miss) => [miss, name]),
    ),
  )
  return (body) => {
    // By the field that was meant, which bounds their number.
    const warnings = new Map<string, string>()
    for (const key in body) {
      const name = key.length <= MAX_NAME_LENGTH && meant.get(fold(key))
      if (name && !Object.hasOwn(fields, key) && holdsData(body[key]) && !holdsData(body[name])) {
        warnings.set(
          name,
          `${key} is not a field of this method, and was ignored: send it as ${name}`,
        )
      }
    }
    return [...warnings.values()]
  }
}

function fold(name: string): string {
  return name.toLowerCase().replace(/[-_\s]/g, '')
}

function nearMisses(name: string, field: Field): string[] {
  const folded = fold(name)
  if (field.type === 'array') return [folded, folded.replace(/ies$/, 'y').replace(/s$/, '')]
  if (!name.endsWith('Blob')) return [folded]
  return [folded, ...BLOB_SUFFIXES.map((suffix) => folded.replace(/blob$/, suffix))]
}

function holdsData(value: unknown): boolean {
  return typeof value === 'string'
    ? value !== '' && !OWN_IMAGE_URL.test(value)
    : (value ?? null) !== null
}
