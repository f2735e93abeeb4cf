// Settings that come from files: `.env`, and each secret's `<NAME>_FILE`.
import { existsSync, readFileSync } from 'node:fs'
import { parse } from 'dotenv'
import { decodeText } from '../encoding/text.js'
import { OperatorError } from '../errors.js'
import { type Environment, SECRETS, type Setting, valueIn } from './names.js'

/** The environment over the file. An empty value is unset, so it does not hide the file's. */
export function readEnvironment(env: Environment = process.env, path = '.env'): Environment {
  const file = existsSync(path) ? readEnvFile(path) : {}
  // A secret's two forms are one setting, so either one in the environment hides both.
  for (const forms of SECRETS.map((name) => [name, `${name}_FILE`])) {
    if (forms.some((form) => valueIn(env, form))) for (const form of forms) delete file[form]
  }
  const given = Object.entries(env).filter(([name]) => valueIn(env, name))
  return { ...file, ...Object.fromEntries(given) }
}

function readEnvFile(path: string): Environment {
  const text = readTextFile(path, path)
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

export function secretFromFile(env: Environment, name: Setting): string | undefined {
  const label = `${name}_FILE`
  const path = SECRETS.some((secret) => secret === name) && valueIn(env, label)
  if (!path) return undefined

  // The path stays out of errors too: it may be the secret, put in the wrong variable.
  const text = readTextFile(path, label).trim()
  // Taken as unset, a secret that failed to arrive would start the server on other stores.
  if (!text) throw new OperatorError(`${label} names an empty file`)
  if (name === 'ENCRYPTION_KEY_PREVIOUS') return text.replace(/[\r\n]/g, ',')
  if (/[\r\n]/.test(text) || text.startsWith(`${name}=`)) {
    throw new OperatorError(`${label} must name a file that holds the value alone, on one line`)
  }
  return text
}

/** Reads a file as an editor or a shell saved it. An error begins with `label`. */
function readTextFile(path: string, label: string): string {
  try {
    const text = decodeText(readFileSync(path))
    if (text.includes('\0')) throw new TypeError('UTF-16 with no byte-order mark')
    return text
  } catch (error) {
    const { syscall, code } = error as NodeJS.ErrnoException
    throw new OperatorError(
      `${label} ${syscall ? `cannot be read: ${code}` : 'must be UTF-8 text'}`,
    )
  }
}
