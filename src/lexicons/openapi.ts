// Describes the served methods as an OpenAPI 3.1 document, which is derived from their lexicons.
import type { LexObject, LexString, LexXrpcBody, LexXrpcParameters } from '@atproto/lexicon'
import type { JsonObject } from '../lib/json.js'
import { manifest } from '../manifest.js'
import { EXAMPLES } from './examples.js'
import { type Field, getMethodDefinition, lexicons } from './index.js'
import type { MethodId } from './methods.js'

/** A method that the server has a route for. */
export interface ServedMethod {
  id: MethodId
  verb: string
  auth: 'required' | 'optional' | 'none'
  /** Whether an OAuth token needs a scope that covers this method, in addition to `atproto`. */
  needsScope: boolean
  description?: string
}

const ACCESS = {
  required: { security: [{ token: [] }], description: 'Needs a token.' },
  optional: { security: [{ token: [] }, {}], description: 'Works with or without a token.' },
  none: { security: [], description: 'Takes no token.' },
}

const ERROR_SCHEMA = {
  type: 'object',
  required: ['error', 'message'],
  properties: { error: { type: 'string' }, message: { type: 'string' } },
}

const TOKEN_SCHEME = {
  type: 'http',
  scheme: 'bearer',
  bearerFormat: 'JWT',
  description: 'A session token, an OAuth access token, or a service token (good for one call).',
}

/** Creates the OpenAPI document that `/openapi.json` serves. */
export function createOpenApiDocument(methods: ServedMethod[]): JsonObject {
  const schemas = new JsonSchemas()
  const paths = methods.map((method) => [
    `/xrpc/${method.id}`,
    { [method.verb.toLowerCase()]: createOpenApiOperation(method, schemas) },
  ])
  return {
    openapi: '3.1.0',
    info: { title: 'Coves AppView', description: manifest.description, version: manifest.version },
    servers: [{ url: '/' }],
    paths: Object.fromEntries(paths),
    components: {
      schemas: { ...schemas.named, Error: ERROR_SCHEMA },
      securitySchemes: { token: TOKEN_SCHEME },
    },
  }
}

function createOpenApiOperation(served: ServedMethod, schemas: JsonSchemas): JsonObject {
  const { id, auth, description } = served
  const method = getMethodDefinition(id)
  const { parameters, output, errors = [] } = method
  const input = method.type === 'procedure' ? method.input : undefined
  const example: JsonObject = EXAMPLES[id] ?? {}
  const errorNames = errors.map(({ name }) => `\`${name}\``).join(', ')
  return {
    operationId: id,
    tags: [id.slice(0, id.lastIndexOf('.'))],
    summary: description,
    ...ACCESS[auth],
    parameters: Object.entries<Field>(parameters?.properties ?? {}).map(([name, field]) => {
      const { description, ...schema } = schemas.convertFieldToJsonSchema(field)
      const required = parameters?.required?.includes(name)
      return { name, in: 'query', description, required, schema, example: example[name] }
    }),
    requestBody: input && {
      required: true,
      content: createOpenApiContent(input, schemas, example),
    },
    responses: {
      200: {
        description: output?.description ?? 'Success.',
        content: output && createOpenApiContent(output, schemas),
      },
      default: {
        description: errorNames
          ? `An error. This method can also give ${errorNames}.`
          : 'An error.',
        content: { 'application/json': { schema: { $ref: '#/components/schemas/Error' } } },
      },
    },
  }
}

function createOpenApiContent(
  body: LexXrpcBody,
  schemas: JsonSchemas,
  example?: object,
): JsonObject {
  return {
    [body.encoding]: {
      schema: body.schema && schemas.convertFieldToJsonSchema(body.schema),
      example,
    },
  }
}

/** Converts lexicon definitions to JSON Schema, and collects the definitions that they refer to. */
export class JsonSchemas {
  /**
   * The JSON Schemas of the lexicon definitions that `$ref`s point to, by name. They become the
   * OpenAPI document's `components.schemas`.
   */
  readonly named: Record<string, JsonObject> = {}

  /** Returns the JSON Schema of a lexicon field. */
  convertFieldToJsonSchema(field: Field): JsonObject {
    const { type, description } = field
    switch (field.type) {
      case 'ref':
        return { ...this.#registerSchemaAndGetRef(field.ref), description }
      case 'union':
        return { anyOf: field.refs.map((ref) => this.#registerSchemaAndGetRef(ref)), description }
      case 'record':
        return this.convertFieldToJsonSchema(field.record)
      case 'object':
      case 'params':
        return this.#convertObjectToJsonSchema(field)
      case 'array': {
        const { items, minLength: minItems, maxLength: maxItems } = field
        return {
          type,
          description,
          items: this.convertFieldToJsonSchema(items),
          minItems,
          maxItems,
        }
      }
      case 'string':
        return convertStringToJsonSchema(field)
      case 'integer':
      case 'boolean':
        return { ...field }
      case 'token':
        return { type: 'string', description }
      default:
        // Blobs, bytes, CID links and unknown values are all objects in atproto's JSON.
        return { type: 'object', description }
    }
  }

  #convertObjectToJsonSchema(field: LexObject | LexXrpcParameters): JsonObject {
    const properties = Object.entries<Field>(field.properties).map(([name, property]) => {
      const isNullable = 'nullable' in field && field.nullable?.includes(name)
      const schema = this.convertFieldToJsonSchema(property)
      return [name, isNullable ? { anyOf: [schema, { type: 'null' }] } : schema]
    })
    const { description, required } = field
    return { type: 'object', description, required, properties: Object.fromEntries(properties) }
  }

  #registerSchemaAndGetRef(ref: string): JsonObject {
    const name = ref.slice('lex:'.length).replace('#', '.')
    if (!this.named[name]) {
      // Store a placeholder first. Otherwise a definition that refers to itself would recurse
      // forever.
      this.named[name] = {}
      this.named[name] = {
        title: ref.split('#')[1],
        ...this.convertFieldToJsonSchema(lexicons.getDefOrThrow(ref)),
      }
    }
    return { $ref: `#/components/schemas/${name}` }
  }
}

function convertStringToJsonSchema(field: LexString): JsonObject {
  // A lexicon measures a string's length in bytes, but JSON Schema measures it in characters. Copy
  // `maxLength`, because a string within the byte limit is also within the same limit in
  // characters. Drop `minLength`, because as a count of characters it could reject a valid string.
  // JSON Schema has no grapheme limits, so state `maxGraphemes` in the description instead.
  const { format, knownValues, maxGraphemes, minGraphemes, minLength, ...copied } = field
  const limit = maxGraphemes && `Up to ${maxGraphemes} graphemes.`
  return {
    ...copied,
    description: [field.description, limit].filter(Boolean).join(' ') || undefined,
    format: format === 'datetime' ? 'date-time' : format,
    examples: knownValues,
  }
}
