import { existsSync } from 'node:fs'
import { parse } from 'dotenv'
import { OperatorError } from '../errors.js'
import { type Environment, SECRETS, valueIn } from './names.js'
import { readTextFile } from './text-file.js'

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
