import { readdirSync, readFileSync } from 'node:fs'
import { type LexiconDoc, Lexicons, parseLexiconDoc } from '@atproto/lexicon'
import { decodeText } from '../encoding/text.js'
import { OperatorError } from '../errors.js'

interface Issue {
  path: unknown[]
  message: string
}

/** Where the lexicon of an NSID, or of a reference to one of its definitions, belongs. */
export function fileOf(reference: string): string {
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
    const { message, issues: [issue] = [] } = error as Error & { issues?: Issue[] }
    const fault = issue
      ? `is not a valid lexicon: ${issue.path.join('.') || 'the document'}: ${issue.message}`
      : `is not valid JSON: ${message}`
    throw new OperatorError(`${file} ${fault}`.replace(/\s+/g, ' '))
  }
}
