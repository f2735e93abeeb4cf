import { readdirSync, readFileSync } from 'node:fs'
import {
  type LexiconDoc,
  Lexicons,
  type LexRefVariant,
  type LexUserType,
  type LexXrpcParameters,
  type LexXrpcProcedure,
  type LexXrpcQuery,
  parseLexiconDoc,
} from '@atproto/lexicon'
import { OperatorError } from '../lib/errors.js'
import { packageRoot } from '../manifest.js'
import { decodeText } from '../text.js'

export type Method = LexXrpcQuery | LexXrpcProcedure
export type Field = LexUserType | LexRefVariant | LexXrpcParameters

export const lexicons = loadLexicons(new URL('lexicons/', packageRoot))

// A method's lexicon is looked up when its route is added. These would be missed only on a write.
for (const record of ['profile', 'subscription'])
  mainOf(`social.coves.community.${record}`, 'record')

function mainOf(nsid: string, ...types: LexUserType['type'][]): LexUserType {
  const main = lexicons.getDef(nsid)
  if (main && types.includes(main.type)) return main
  const need = `must define ${nsid} as a ${types.join(' or ')}`
  throw new OperatorError(
    `${fileOf(nsid)} ${main ? need : `is missing, or does not define ${nsid}`}`,
  )
}

export function methodOf(nsid: string): Method {
  return mainOf(nsid, 'query', 'procedure') as Method
}

export function isMethod(nsid: unknown): nsid is string {
  const type = typeof nsid === 'string' ? lexicons.get(nsid)?.defs.main?.type : undefined
  return type === 'query' || type === 'procedure'
}

export function verbOf(nsid: string): 'GET' | 'POST' {
  return methodOf(nsid).type === 'query' ? 'GET' : 'POST'
}

export function resolve(field: Field): Field {
  return field.type === 'ref' ? lexicons.getDefOrThrow(field.ref) : field
}

/** A query's parameters, or a procedure's body. */
export function inputOf(method: Method) {
  const declared = method.type === 'query' ? method.parameters : method.input?.schema
  const schema = declared && resolve(declared)
  return schema && 'properties' in schema ? schema : undefined
}

/** Where the lexicon of an NSID, or of a reference to one of its definitions, belongs. */
function fileOf(reference: string): string {
  return `lexicons/${reference.replace(/^lex:|#.*/g, '').replaceAll('.', '/')}.json`
}

/** Reads every lexicon in a folder. A fault is one line that names the file. */
export function loadLexicons(folder: URL): Lexicons {
  const lexicons = new Lexicons()
  const files = new Map<LexiconDoc, string>()
  for (const path of readdirSync(folder, { recursive: true, encoding: 'utf8' }).sort()) {
    if (!path.endsWith('.json')) continue
    const file = `lexicons/${path}`
    const doc = readLexicon(new URL(path, folder), file)
    const twin = lexicons.get(doc.id)
    if (twin) throw new OperatorError(`${file} has the same id as ${files.get(twin)}`)
    lexicons.add(doc)
    files.set(doc, file)
  }
  for (const [doc, file] of files) {
    // `add` has given every reference its full form, which starts with "lex:".
    for (const [, ref = ''] of JSON.stringify(doc).matchAll(/"lex:([^"]+)"/g)) {
      if (lexicons.getDef(ref)) continue
      const fault = lexicons.get(ref.replace(/#.*/, '')) ? 'does not define it' : 'is missing'
      throw new OperatorError(`${file} refers to ${ref}, but ${fileOf(ref)} ${fault}`)
    }
  }
  return lexicons
}

function readLexicon(url: URL, file: string): LexiconDoc {
  try {
    return parseLexiconDoc(JSON.parse(decodeText(readFileSync(url))))
  } catch (error) {
    const { message, issues: [issue] = [] } = error as Error & {
      issues?: { path: unknown[]; message: string }[]
    }
    const fault = issue
      ? `is not a valid lexicon: ${issue.path.join('.') || 'the document'}: ${issue.message}`
      : `is not valid JSON: ${message}`
    throw new OperatorError(`${file} ${fault}`.replace(/\s+/g, ' '))
  }
}
