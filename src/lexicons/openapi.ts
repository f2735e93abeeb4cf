import type { JsonObject } from '../lib/json.js'
import { manifest } from '../manifest.js'
import { type Field, getInputSchema, getMethod, lexicons, type Method } from './index.js'

/** A method that the server has, as `GET /` lists it. */
export interface ServedMethod {
  id: string
  verb: string
  auth: 'required' | 'optional' | 'none'
  description?: string
}

const ACCESS = {
  required: { security: [{ token: [] }], description: 'Needs a token.' },
  optional: { security: [{ token: [] }, {}], description: 'Works with or without a token.' },
  none: { security: [], description: 'Takes no token.' },
}

/** So that trying one method after another, with the values given, works. */
const EXAMPLES: Record<string, string> = { name: 'gardening', community: 'gardening', q: 'garden' }

const ERROR = {
  type: 'object',
  required: ['error', 'message'],
  properties: { error: { type: 'string' }, message: { type: 'string' } },
}
const TOKEN = {
  type: 'http',
  scheme: 'bearer',
  bearerFormat: 'JWT',
  description: 'A session token, an OAuth access token, or a service token (good for one call).',
}

export function openApiDocument(methods: ServedMethod[]): JsonObject {
  const schemas = new JsonSchemas()
  const paths = methods.map((method) => [
    `/xrpc/${method.id}`,
    { [method.verb.toLowerCase()]: operationOf(method, schemas) },
  ])
  return {
    openapi: '3.1.0',
    info: { title: 'Coves AppView', description: manifest.description, version: manifest.version },
    servers: [{ url: '/' }],
    paths: Object.fromEntries(paths),
    components: { schemas: { ...schemas.named, Error: ERROR }, securitySchemes: { token: TOKEN } },
  }
}

function operationOf({ id, auth, description }: ServedMethod, schemas: JsonSchemas): JsonObject {
  const method = getMethod(id)
  const { parameters, output, errors = [] } = method
  const input = method.type === 'procedure' ? method.input : undefined
  const content = ({ encoding, schema }: NonNullable<Method['output']>, example?: object) => ({
    [encoding]: { schema: schema && schemas.of(schema), example },
  })
  const names = errors.map(({ name }) => `\`${name}\``).join(', ')
  return {
    operationId: id,
    tags: [id.slice(0, id.lastIndexOf('.'))],
    summary: description,
    ...ACCESS[auth],
    parameters: Object.entries<Field>(parameters?.properties ?? {}).map(([name, field]) => {
      const { description, ...schema } = schemas.of(field)
      const required = parameters?.required?.includes(name)
      return { name, in: 'query', description, required, schema, example: EXAMPLES[name] }
    }),
    requestBody: input && { required: true, content: content(input, exampleBody(method)) },
    responses: {
      200: { description: output?.description ?? 'Success.', content: output && content(output) },
      default: {
        description: `An error.${names && ` Besides those of every method: ${names}.`}`,
        content: { 'application/json': { schema: { $ref: '#/components/schemas/Error' } } },
      },
    },
  }
}

/** A short body. One with every field filled with a placeholder would be refused. */
function exampleBody(method: Method): JsonObject {
  const { properties = {}, required = [] } = getInputSchema(method) ?? {}
  const names = required.length > 0 ? required : 'community' in properties ? ['community'] : []
  return {
    ...Object.fromEntries(names.map((name) => [name, EXAMPLES[name] ?? ''])),
    ...('description' in properties && { description: 'Seeds, soil and slugs.' }),
  }
}

const FORMATS: Record<string, string> = { datetime: 'date-time' }

/** Turns lexicon definitions into JSON Schema, and collects those that they refer to. */
export class JsonSchemas {
  /** For OpenAPI's `components.schemas`. */
  readonly named: Record<string, JsonObject> = {}

  of(field: Field): JsonObject {
    const { type, description } = field
    switch (field.type) {
      case 'ref':
        return { ...this.#refer(field.ref), description }
      case 'union':
        return { anyOf: field.refs.map((ref) => this.#refer(ref)), description }
      case 'record':
        return this.of(field.record)
      case 'object':
      case 'params': {
        const properties = Object.entries<Field>(field.properties).map(([name, property]) => {
          const isNullable = 'nullable' in field && field.nullable?.includes(name)
          const schema = this.of(property)
          return [name, isNullable ? { anyOf: [schema, { type: 'null' }] } : schema]
        })
        const { required } = field
        return { type: 'object', description, required, properties: Object.fromEntries(properties) }
      }
      case 'array': {
        const { items, minLength: minItems, maxLength: maxItems } = field
        return { type, description, items: this.of(items), minItems, maxItems }
      }
      case 'string': {
        // A lexicon counts bytes and JSON Schema counts characters, so its bound is the looser.
        const { format, knownValues, maxGraphemes, minGraphemes, minLength, ...same } = field
        const limit = maxGraphemes && `Up to ${maxGraphemes} graphemes.`
        return {
          ...same,
          description: [description, limit].filter(Boolean).join(' ') || undefined,
          format: format && (FORMATS[format] ?? format),
          examples: knownValues,
        }
      }
      case 'integer':
      case 'boolean':
        return { ...field }
      default:
        // Blobs, bytes, links and unknown values are all objects in atproto's JSON.
        return { type: type === 'token' ? 'string' : 'object', description }
    }
  }

  #refer(ref: string): JsonObject {
    const name = ref.slice('lex:'.length).replace('#', '.')
    if (!this.named[name]) {
      // Named first, since a definition may refer to itself.
      this.named[name] = {}
      this.named[name] = { title: ref.split('#')[1], ...this.of(lexicons.getDefOrThrow(ref)) }
    }
    return { $ref: `#/components/schemas/${name}` }
  }
}
