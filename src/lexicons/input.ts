import { Lexicons, type LexXrpcParameters } from '@atproto/lexicon'
import type { JsonObject } from '../encoding/json.js'
import { invalidRequest } from '../errors.js'
import { type Field, inputOf, lexicons, methodOf, resolve, validating } from './index.js'
import { misnamedFieldCheck } from './misnamed.js'
import { understand } from './values.js'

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
  const checkNames = misnamedFieldCheck(fields)
  const checkParams = schema.type === 'params' ? paramsCheck(schema) : undefined

  return (source) => {
    const input: JsonObject = {}
    for (const { name, field, keepsEmpty, keepsNull } of fields) {
      const given = source[name]
      if (given === undefined || (given === null && !keepsNull)) continue
      const value = understand(name, isQuery ? fromQuery(name, given, field) : given, field)
      if (value !== '' || keepsEmpty) input[name] = value
    }
    if (checkParams) return validating(() => checkParams(input))
    checkNames(source, input)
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
