import { existsSync, readFileSync } from 'node:fs'
import { parse } from 'dotenv'
import { decodeText } from '../encoding/text.js'
import { OperatorError } from '../errors.js'

export type Environment = Record<string, string | undefined>

/** The environment over the file. An empty value is unset, so it does not hide the file's. */
export function readEnvironment(env: Environment = process.env, path = '.env'): Environment {
  const given = Object.entries(env).filter(([, value]) => value?.trim())
  return { ...(existsSync(path) && readEnvFile(path)), ...Object.fromEntries(given) }
}

function readEnvFile(path: string): Environment {
  let text: string
  try {
    text = decodeText(readFileSync(path))
    if (text.includes('\0')) throw new TypeError('UTF-16 with no byte-order mark')
  } catch (error) {
    const code = (error as NodeJS.ErrnoException).syscall && (error as NodeJS.ErrnoException).code
    throw new OperatorError(`${path} ${code ? `cannot be read: ${code}` : 'must be UTF-8 text'}`)
  }
  const values = parse(text)
  // The parser skips a line that it cannot read, which would silently drop a setting.
  const multiline = Object.values(values).flatMap((value) => value.split('\n').slice(1))
  const skipped = text
    .split(/\r\n?|\n/)
    .findIndex(
      (line) =>
        !/^\s*(#|$)/.test(line) &&
        Object.keys(parse(line)).length === 0 &&
        !multiline.includes(line.replace(/["'`]\s*$/, '')),
    )
  if (skipped >= 0) throw new OperatorError(`${path} line ${skipped + 1} must be NAME=value`)
  return values
}
