// Turns a query string or a JSON body into a method's validated input.
import {
  type LexInteger,
  Lexicons,
  type LexString,
  type LexXrpcParameters,
  ValidationError,
} from '@atproto/lexicon'
import { parse, stringify } from 'bcp-47'
import type { JsonObject } from '../lib/json.js'
import { createInvalidRequestError } from '../request-errors.js'
import { truncateToGraphemeAndByteLimits } from '../text.js'
import { type Field, getInputSchema, getMethodDefinition, lexicons, resolveRef } from './index.js'

const BOOLEANS = new Map(Object.entries({ true: true, false: false, 1: true, 0: false }))
const WHOLE_NUMBER = /^[+-]?\d+(\.0+)?$/
const MAX_LANGUAGE_LENGTH = 64

/**
 * Returns a function that turns an XRPC method's query parameters or body into validated input.
 * That function drops unknown fields, converts values to their canonical form (such as `"4"` to
 * `4`), and throws a 400 if the input does not match the method's lexicon.
 */
export function createXrpcInputParser(nsid: string): (source: JsonObject) => unknown {
  const method = getMethodDefinition(nsid)
  const schema = getInputSchema(method)
  if (!schema) return () => undefined
  const isQuery = method.type === 'query'
  const fields = Object.entries<Field>(schema.properties).map(([name, declared]) => {
    const field = resolveRef(declared)
    // Keep an empty string only for an optional free-text field in a POST body, where it means
    // "clear this field". Anywhere else, treat an empty string as if the field had not been sent.
    const keepsEmpty = !isQuery && isFreeTextField(field) && !schema.required?.includes(name)
    const keepsNull = 'nullable' in schema && schema.nullable?.includes(name)
    return { name, field, keepsEmpty, keepsNull }
  })
  const validate =
    schema.type === 'params'
      ? createParamsValidator(schema)
      : (input: JsonObject) => lexicons.assertValidXrpcInput(nsid, input)

  return (source) => {
    const input: JsonObject = {}
    for (const { name, field, keepsEmpty, keepsNull } of fields) {
      const given = source[name]
      if (given === undefined || (given === null && !keepsNull)) continue
      const value = coerceValueToLexiconType(
        name,
        isQuery ? wrapArrayParamOrRejectRepeats(name, given, field) : given,
        field,
      )
      if (value !== '' || keepsEmpty) input[name] = value
    }
    try {
      return validate(input)
    } catch (error) {
      if (!(error instanceof ValidationError)) throw error
      throw createInvalidRequestError(rewordValidationMessage(error.message))
    }
  }
}

/**
 * Returns a function that validates a query's parameters by treating their schema as an object
 * schema. @atproto/lexicon has a validator for parameters, but that one is slow, because it creates
 * an `Error` for each absent parameter.
 */
function createParamsValidator(params: LexXrpcParameters): (input: JsonObject) => unknown {
  const id = 'social.coves.params'
  const main = { ...params, type: 'object' } as const
  const validator = new Lexicons([{ lexicon: 1, id, defs: { main } }])
  return (input) => {
    const result = validator.validate(id, input)
    if (!result.success) throw result.error
    return result.value
  }
}

/** Rewords a message of the lexicon validator, so that it starts with the name of the field. */
function rewordValidationMessage(message: string): string {
  return message
    .replace(/^\w+ must have the property "(.+)"$/, '$1 is required')
    .replace(/^(Input|Object)\//, '')
}

function isFreeTextField(field: Field): boolean {
  return field.type === 'string' && !(field.enum || field.format || field.minLength)
}

/**
 * Returns a query parameter's value, as an array if the lexicon declares the parameter as an array.
 * Throws a 400 if a parameter that is not declared as an array appears more than once in the query
 * string.
 */
function wrapArrayParamOrRejectRepeats(name: string, given: unknown, field: Field): unknown {
  if (field.type === 'array') return given && [given].flat()
  if (Array.isArray(given)) throw createInvalidRequestError(`${name} must be given only once`)
  return given
}

/**
 * Converts an input value to the type and form that its lexicon field declares, if the meaning is
 * unambiguous. For example, `"4"` becomes `4` for an integer field. A value that cannot be
 * converted is returned unchanged, so that the lexicon validator refuses it later.
 */
function coerceValueToLexiconType(name: string, given: unknown, field: Field): unknown {
  if (field.type === 'string') {
    return typeof given === 'string' ? validateAndNormalizeStringField(name, given, field) : given
  }
  const value = typeof given === 'string' ? given.trim() : given
  if (field.type === 'integer') return parseIntegerAndClampLimitParam(name, value, field)
  if (field.type === 'boolean' && typeof value !== 'object') {
    return BOOLEANS.get(String(value).toLowerCase()) ?? value
  }
  if (field.type === 'array' && Array.isArray(value)) {
    // Do not convert the items of an array that is too long, because validation will refuse the
    // array anyway.
    if (value.length > (field.maxLength ?? Infinity)) return value
    return value.map((item, index) =>
      coerceValueToLexiconType(`${name}/${index}`, item, resolveRef(field.items)),
    )
  }
  return value
}

function parseIntegerAndClampLimitParam(
  name: string,
  given: unknown,
  { maximum }: LexInteger,
): unknown {
  const value = typeof given === 'string' && WHOLE_NUMBER.test(given) ? Number(given) : given
  // If the page size (the parameter named `limit`) is above the maximum, lower it to the maximum
  // instead of refusing the request. The client can still fetch the remaining results with the
  // cursor.
  if (name === 'limit' && maximum && typeof value === 'number') return Math.min(value, maximum)
  return value
}

function validateAndNormalizeStringField(name: string, value: string, field: LexString): string {
  // Refuse text that could not be saved: PostgreSQL cannot store a NUL character, and CBOR cannot
  // encode half of a surrogate pair.
  if (value.includes('\0') || !value.isWellFormed()) {
    throw createInvalidRequestError(`${name} must be valid Unicode text with no NUL character`)
  }
  // Enforce the field's limit on graphemes here, and stop counting as soon as the limit is passed.
  // The lexicon validator, which runs later, would count every grapheme of an overlong text, and
  // that takes quadratic time on Node 20.
  const head = value.slice(0, field.maxLength)
  if (
    field.maxGraphemes &&
    truncateToGraphemeAndByteLimits(head, field.maxGraphemes, Infinity) !== head
  ) {
    throw createInvalidRequestError(
      `${name} must not be longer than ${field.maxGraphemes} graphemes`,
    )
  }
  if (field.enum && !field.enum.includes(value)) {
    const wanted = value.trim().toLowerCase()
    return field.enum.find((choice) => choice.toLowerCase() === wanted) ?? wanted
  }
  // Treat a field named `language` as a language tag even if its lexicon declares no format. The
  // lexicons of request bodies leave the format out, because the field must also accept an empty
  // string.
  if (field.format === 'language' || name === 'language') return normalizeBcp47LanguageTag(value)
  return field.format ? value.trim() : value
}

/**
 * Respells a language tag in its conventional case, with hyphens: `en_us` becomes `en-US`.
 * Case has no meaning in a tag (RFC 5646 §2.1.1), but lexicon validators are strict about it.
 */
export function normalizeBcp47LanguageTag(value: string): string {
  if (value.length > MAX_LANGUAGE_LENGTH) return value
  const tag = value.trim().replaceAll('_', '-')
  return stringify(parse(tag, { normalize: false })) || tag
}
