// @ts-check
// Writes src/lexicons/types.ts from lexicons/. `npm run build` and `npm run dev` call it before they
// compile, which is why it is JavaScript. atproto's own generators need Node 22.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseLexiconDoc } from '@atproto/lexicon'
import ts from 'typescript'

/** @import { LexiconDoc, LexObject, LexRefVariant, LexUserType } from '@atproto/lexicon' */
/** @import { LexXrpcBody, LexXrpcParameters, LexXrpcProcedure, LexXrpcQuery } from '@atproto/lexicon' */

const TYPES_FILE = 'src/lexicons/types.ts'
const HEADER = `// Generated from lexicons/ by src/dev/lexicon-types.js. Change the lexicon, then build again.
// biome-ignore-all format: The generator lays this file out.

// This makes an incremental build check every file again when these types change. It would otherwise
// skip the routes, which reach these types only through Fastify's \`app.xrpc\` and import nothing here.
declare global {}`

/** A file in lexicons/ that is not valid JSON, or is not a lexicon. */
export class InvalidLexiconError extends Error {}

/**
 * Generates TypeScript types from the lexicons, and writes them to their file. If the file is
 * already up to date, it is not written, because that would trigger a needless recompile.
 */
export function writeLexiconTypesIfChanged() {
  const source = generateTypesFromLexicons('lexicons')
  const isCurrent = existsSync(TYPES_FILE) && readFileSync(TYPES_FILE, 'utf8') === source
  if (!isCurrent) writeFileSync(TYPES_FILE, source)
}

/**
 * Returns TypeScript source for the lexicons in a folder. It declares a type for each named
 * definition, and the input and output types of each XRPC method.
 * @param {string} folder
 */
export function generateTypesFromLexicons(folder) {
  const paths = readdirSync(folder, { recursive: true, encoding: 'utf8' }).sort()
  const lexicons = paths
    .filter((path) => path.endsWith('.json'))
    .map((path) => readLexicon(join(folder, path)))

  const types = []
  const methods = []
  for (const { id, defs } of lexicons) {
    for (const [name, definition] of Object.entries(defs)) {
      const comment = formatDocComment(definition.description)
      if (definition.type === 'query' || definition.type === 'procedure') {
        methods.push(`${comment}'${id}': ${formatXrpcMethodType(definition, id)}`)
      } else if (name !== 'main' || definition.type === 'object' || definition.type === 'record') {
        const typeName = lexiconRefToTypeName(`#${name}`, id)
        types.push(`${comment}export type ${typeName} = ${toTypeScriptType(definition, id)}`)
      }
    }
  }
  const methodsComment = formatDocComment('The input and output of each method, by NSID.')
  const methodsType = `${methodsComment}export interface Methods ${formatBracedBlock(methods)}`
  return `${[HEADER, ...types, methodsType].join('\n\n')}\n`
}

/**
 * @param {string} file
 * @returns {LexiconDoc}
 */
function readLexicon(file) {
  // Use TypeScript's file reader, because it detects the encoding from a byte-order mark. The
  // server does the same when it loads the lexicons, so both accept the same files.
  const text = ts.sys.readFile(file) ?? ''
  try {
    return parseLexiconDoc(JSON.parse(text))
  } catch (error) {
    const isInvalid = error instanceof SyntaxError || (error instanceof Error && 'issues' in error)
    if (!isInvalid) throw error
    throw new InvalidLexiconError(`${file} is not a valid lexicon: ${error.message}`)
  }
}

/**
 * @param {LexXrpcQuery | LexXrpcProcedure} method
 * @param {string} id The NSID of the lexicon that holds the method.
 */
function formatXrpcMethodType(method, id) {
  const input = method.type === 'query' ? method.parameters : method.input?.schema
  const inputType = input ? toTypeScriptType(input, id, { hasDefaults: true }) : 'undefined'
  return formatBracedBlock([
    `input: ${inputType}`,
    `output: ${formatXrpcOutputType(method.output, id)}`,
  ])
}

/**
 * @param {LexXrpcBody | undefined} output
 * @param {string} id The NSID of the lexicon that holds the method.
 */
function formatXrpcOutputType(output, id) {
  if (!output) return 'undefined'
  return output.schema ? toTypeScriptType(output.schema, id) : 'Uint8Array'
}

/**
 * @param {LexUserType | LexRefVariant | LexXrpcParameters} field
 * @param {string} id The NSID of the lexicon that holds the field.
 * @param {{ hasDefaults?: boolean }} options `hasDefaults` is true if the type describes input
 *   whose default values are already filled in, so that properties with a default are not optional.
 * @returns {string}
 */
function toTypeScriptType(field, id, { hasDefaults = false } = {}) {
  if ('const' in field) return JSON.stringify(field.const)
  if ('enum' in field && field.enum) return field.enum.map((v) => JSON.stringify(v)).join(' | ')
  switch (field.type) {
    case 'ref':
      return lexiconRefToTypeName(field.ref, id)
    case 'union':
      return field.refs.map((ref) => lexiconRefToTypeName(ref, id)).join(' | ') || 'unknown'
    case 'record':
      return toTypeScriptType(field.record, id)
    case 'object':
    case 'params':
      return formatTypeScriptObjectType(field, id, hasDefaults)
    case 'array':
      return `Array<${toTypeScriptType(field.items, id)}>`
    case 'integer':
      return 'number'
    case 'boolean':
      return 'boolean'
    case 'string':
    case 'token':
      return 'string'
    default:
      return 'unknown'
  }
}

/**
 * @param {LexObject | LexXrpcParameters} object
 * @param {string} id The NSID of the lexicon that holds the object.
 * @param {boolean} hasDefaults Whether a property that has a default value is always present.
 */
function formatTypeScriptObjectType(object, id, hasDefaults) {
  const members = Object.entries(object.properties).map(([name, property]) => {
    const isPresent = object.required?.includes(name) || (hasDefaults && 'default' in property)
    const isNullable = 'nullable' in object && object.nullable?.includes(name)
    const key = /^[a-z$_][\w$]*$/i.test(name) ? name : JSON.stringify(name)
    const type = toTypeScriptType(property, id) + (isNullable ? ' | null' : '')
    return `${formatDocComment(property.description)}${key}${isPresent ? '' : '?'}: ${type}`
  })
  return members.length > 0 ? formatBracedBlock(members) : 'Record<string, never>'
}

/**
 * Returns the TypeScript type name for a lexicon reference. For example, `a.b.defs#view` gives
 * `View`, and `a.b.post#reply` gives `PostReply`.
 * @param {string} reference
 * @param {string} id The NSID that a reference of the form `#name` belongs to.
 */
function lexiconRefToTypeName(reference, id) {
  const [nsid, name = 'main'] = reference.split('#')
  const lastSegment = (nsid || id).split('.').at(-1) ?? ''
  const words = [lastSegment, name].filter((word) => word !== 'defs' && word !== 'main')
  return words.map((word) => word.charAt(0).toUpperCase() + word.slice(1)).join('')
}

/** @param {string[]} members */
function formatBracedBlock(members) {
  return `{\n${members.join('\n').replace(/^/gm, '  ')}\n}`
}

/** @param {string | undefined} text */
function formatDocComment(text) {
  return text ? `/** ${text.replaceAll('*/', '*\\/')} */\n` : ''
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeLexiconTypesIfChanged()
