import { OperatorError } from '../errors.js'
import { type Environment, SECRETS, type Setting, valueIn } from './names.js'
import type { Parser } from './parsers.js'
import { readTextFile } from './text-file.js'

/** Reads settings one by one. An error names the setting but never its value, which may be secret. */
export function settingsIn(env: Environment) {
  function setting<T>(name: Setting, parse: Parser<T>, fallback: string): T
  function setting<T>(name: Setting, parse: Parser<T>): T | undefined
  function setting<T>(name: Setting, parse: Parser<T>, fallback?: string): T | undefined {
    const secret = secretFromFile(env, name)
    const given = secret ?? valueIn(env, name)
    const text = given ?? fallback
    try {
      return text === undefined ? undefined : parse(text)
    } catch (error) {
      const { message: expected } = error as Error
      if (given)
        throw new OperatorError(`${name}${secret ? "_FILE's text" : ''} must be ${expected}`)
      throw new OperatorError(`${name} must be set, since its default ${text} is not ${expected}`)
    }
  }
  return setting
}

function secretFromFile(env: Environment, name: Setting): string | undefined {
  const label = `${name}_FILE`
  const path = SECRETS.some((secret) => secret === name) && valueIn(env, label)
  if (!path) return undefined
  if (valueIn(env, name)) throw new OperatorError(`${label} must not be set together with ${name}`)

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
