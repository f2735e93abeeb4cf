import type { JsonObject } from '../encoding/json.js'
import { type Field, lexicons } from './index.js'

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
