// Loads the lexicons at start, and looks up their methods and definitions.
import { readdirSync, readFileSync } from 'node:fs'
import {
  type LexiconDoc,
  Lexicons,
  type LexObject,
  type LexRefVariant,
  type LexUserType,
  type LexXrpcParameters,
  type LexXrpcProcedure,
  type LexXrpcQuery,
  parseLexiconDoc,
} from '@atproto/lexicon'
import { OperatorError } from '../lib/errors.js'
import { packageRoot } from '../manifest.js'
import { decodeText, isDecodingError } from '../text.js'

/** A method's definition in its lexicon. */
export type Method = LexXrpcQuery | LexXrpcProcedure
/** Any part of a lexicon that describes a value. */
export type Field = LexUserType | LexRefVariant | LexXrpcParameters

/** Every lexicon in the package's `lexicons/` folder. */
export const lexicons = loadLexicons(new URL('lexicons/', packageRoot))

// Fail at startup if the lexicon for community profile records or for subscription records is
// missing. Otherwise the problem would go unnoticed until the server first writes such a record.
for (const record of ['profile', 'subscription']) {
  getMainDefinition(`social.coves.community.${record}`, ['record'])
}

/**
 * Returns an XRPC method's lexicon definition. If there is none, throws an error that names the
 * lexicon file that should define the method.
 */
export function getMethodDefinition(nsid: string): Method {
  return getMainDefinition(nsid, ['query', 'procedure']) as Method
}

/**
 * Whether a value is the NSID of a query or procedure that one of this package's lexicons defines.
 */
export function isKnownMethodId(nsid: unknown): nsid is string {
  const type = typeof nsid === 'string' ? lexicons.get(nsid)?.defs.main?.type : undefined
  return type === 'query' || type === 'procedure'
}

/** Returns the HTTP verb of a method: GET for a query, and POST for a procedure. */
export function getHttpMethodForNsid(nsid: string): 'GET' | 'POST' {
  return getMethodDefinition(nsid).type === 'query' ? 'GET' : 'POST'
}

/**
 * If a lexicon field is a reference (its type is `ref`), returns the definition that it points to.
 * Any other field is returned unchanged.
 */
export function resolveRef(field: Field): Field {
  return field.type === 'ref' ? lexicons.getDefOrThrow(field.ref) : field
}

/**
 * Returns the schema of an XRPC method's input: the URL parameters of a query, or the request body
 * of a procedure.
 */
export function getInputSchema(method: Method): LexObject | LexXrpcParameters | undefined {
  const declared = method.type === 'query' ? method.parameters : method.input?.schema
  const schema = declared && resolveRef(declared)
  return schema && 'properties' in schema ? schema : undefined
}

/**
 * Loads every lexicon in a folder and its subfolders. If a lexicon is invalid, throws an error with
 * a one-line message that names the file.
 */
export function loadLexicons(folder: URL): Lexicons {
  const loaded = new Lexicons()
  const files = new Map<LexiconDoc, string>()
  for (const path of readdirSync(folder, { recursive: true, encoding: 'utf8' }).sort()) {
    if (!path.endsWith('.json')) continue
    const file = `lexicons/${path}`
    const lexicon = parseLexicon(readFileSync(new URL(path, folder)), file)
    const duplicate = loaded.get(lexicon.id)
    if (duplicate) throw new OperatorError(`${file} has the same id as ${files.get(duplicate)}`)
    loaded.add(lexicon)
    files.set(lexicon, file)
  }
  for (const [lexicon, file] of files) assertLexiconRefsResolve(lexicon, file, loaded)
  return loaded
}

function parseLexicon(bytes: Buffer, file: string): LexiconDoc {
  try {
    return parseLexiconDoc(JSON.parse(decodeText(bytes)))
  } catch (error) {
    const fault = describeLexiconError(error)
    if (!fault) throw error
    throw new OperatorError(`${file} ${fault}`.replace(/\s+/g, ' '))
  }
}

/**
 * Describes an error from parsing a lexicon file, in words that can follow the file's name. Returns
 * undefined if the error is not about invalid JSON or an invalid lexicon.
 */
function describeLexiconError(error: unknown): string | undefined {
  if (error instanceof SyntaxError || isDecodingError(error)) {
    return `is not valid JSON: ${error.message}`
  }
  // For an invalid lexicon, the parser throws a Zod error with a list of issues. Report the first.
  const [issue] = (error as { issues?: { path: unknown[]; message: string }[] }).issues ?? []
  if (!issue) return undefined
  return `is not a valid lexicon: ${issue.path.join('.') || 'the document'}: ${issue.message}`
}

function assertLexiconRefsResolve(lexicon: LexiconDoc, file: string, loaded: Lexicons): void {
  // When the lexicon was loaded, @atproto/lexicon rewrote each reference in it to start with
  // "lex:". Searching the lexicon's JSON for that prefix therefore finds every reference.
  for (const [, reference = ''] of JSON.stringify(lexicon).matchAll(/"lex:([^"]+)"/g)) {
    if (loaded.getDef(reference)) continue
    const nsid = reference.replace(/#.*/, '')
    const fault = loaded.get(nsid) ? 'does not define it' : 'is missing'
    throw new OperatorError(`${file} refers to ${reference}, but ${toLexiconPath(nsid)} ${fault}`)
  }
}

function getMainDefinition(nsid: string, allowedTypes: LexUserType['type'][]): LexUserType {
  const main = lexicons.getDef(nsid)
  const file = toLexiconPath(nsid)
  if (!main) throw new OperatorError(`${file} is missing, or does not define ${nsid}`)
  if (allowedTypes.includes(main.type)) return main
  throw new OperatorError(`${file} must define ${nsid} as a ${allowedTypes.join(' or ')}`)
}

function toLexiconPath(nsid: string): string {
  return `lexicons/${nsid.replaceAll('.', '/')}.json`
}
