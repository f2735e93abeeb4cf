import { readdirSync, readFileSync } from 'node:fs'
import {
  jsonToLex,
  Lexicons,
  type LexUserType,
  type LexXrpcProcedure,
  type LexXrpcQuery,
  ValidationError,
} from '@atproto/lexicon'
import type { JsonObject } from '../encoding/json.js'
import { invalidRequest } from '../errors.js'
import { packageRoot } from '../manifest.js'

const folder = new URL('lexicons/', packageRoot)

export const lexicons = new Lexicons(
  readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.json'))
    .map((file) => JSON.parse(readFileSync(new URL(file, folder), 'utf8'))),
)

type Method = LexXrpcQuery | LexXrpcProcedure
type Field = LexUserType | { type: 'ref'; ref: string } | { type: 'union' }

export function methodOf(nsid: string): Method {
  return lexicons.getDefOrThrow(nsid, ['query', 'procedure'])
}

export function isMethod(nsid: unknown): nsid is string {
  const type = typeof nsid === 'string' ? lexicons.get(nsid)?.defs.main?.type : undefined
  return type === 'query' || type === 'procedure'
}

export function verbOf(nsid: string): 'GET' | 'POST' {
  return methodOf(nsid).type === 'query' ? 'GET' : 'POST'
}

/** Makes the function that turns a method's query string or body into its checked input. */
export function inputReader(nsid: string): (source: JsonObject) => unknown {
  const method = methodOf(nsid)
  const isQuery = method.type === 'query'
  const schema = isQuery ? method.parameters : method.input?.schema
  if (!schema || !('properties' in schema)) return () => undefined
  const fields = Object.entries<Field>(schema.properties).map(([name, field]) => ({
    name,
    field: field.type === 'ref' ? lexicons.getDefOrThrow(field.ref) : field,
  }))

  return (source) => {
    const input: JsonObject = {}
    for (const { name, field } of fields) {
      const value = isQuery ? fromQueryString(source[name], field) : source[name]
      if (value === undefined) continue
      checkText(name, value, field)
      input[name] = value
    }
    return validating(() =>
      isQuery
        ? lexicons.assertValidXrpcParams(nsid, input)
        : lexicons.assertValidXrpcInput(nsid, input),
    )
  }
}

export function assertValidRecord(record: { $type: string }): void {
  validating(() => lexicons.assertValidRecord(record.$type, jsonToLex(record)))
}

function fromQueryString(value: unknown, field: Field): unknown {
  if (value === '') return undefined
  if (field.type === 'integer' && /^-?\d+$/.test(String(value))) return Number(value)
  if (field.type === 'boolean' && (value === 'true' || value === 'false')) return value === 'true'
  return value
}

function checkText(name: string, value: unknown, field: Field): void {
  if (field.type === 'array' && Array.isArray(value)) {
    for (const [index, item] of value.slice(0, field.maxLength).entries()) {
      checkText(`${name}/${index}`, item, field.items)
    }
  }
  if (field.type !== 'string' || typeof value !== 'string') return
  // PostgreSQL cannot store a NUL, and CBOR cannot encode half a surrogate pair.
  if (value.includes('\0') || !value.isWellFormed()) {
    throw invalidRequest(`${name} must be valid Unicode text with no NUL character`)
  }
  if (field.maxGraphemes && exceedsGraphemes(value, field.maxGraphemes, field.maxLength)) {
    throw invalidRequest(`${name} must not be longer than ${field.maxGraphemes} graphemes`)
  }
}

let segmenter: Intl.Segmenter | undefined

/** The validator counts to the end, in quadratic time on Node 20. This stops at the limit. */
function exceedsGraphemes(text: string, limit: number, maxLength?: number): boolean {
  if (text.length <= limit) return false
  segmenter ??= new Intl.Segmenter()
  let count = 0
  for (const _ of segmenter.segment(text.slice(0, maxLength))) if (++count > limit) return true
  return false
}

function validating<T>(validate: () => T): T {
  try {
    return validate()
  } catch (error) {
    if (!(error instanceof ValidationError)) throw error
    throw invalidRequest(
      error.message
        .replace(/^\w+ must have the property "(.+)"$/, '$1 is required')
        .replace(/^(Input|Record)\//, ''),
    )
  }
}
