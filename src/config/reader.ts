import { readFileSync } from 'node:fs'
import { OperatorError } from '../lib/errors.js'
import { decodeText } from '../text.js'
import { InvalidValue, type Parser } from './parsers.js'

export type Environment = Record<string, string | undefined>

/**
 * Returns an environment variable's trimmed value. Returns undefined if the variable is unset or
 * empty, or if Kubernetes generated it.
 */
export function getEnvUnlessBlankOrK8sGenerated(
  env: Environment,
  name: string,
): string | undefined {
  const value = env[name]?.trim()
  if (!value) return undefined
  // For each Service in a namespace, Kubernetes sets <SERVICE>_PORT=tcp://… in every pod. Such a
  // variable can have the name of a setting, such as METRICS_PORT, so it is treated as unset.
  const isServiceLink = name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value)
  return isServiceLink ? undefined : value
}

/**
 * Reads settings from environment variables, and records the name of each setting that it reads.
 * Its error messages name the setting but never show the value, which may be a secret.
 */
export class SettingReader {
  /** The names of the settings that have been read so far. */
  readonly names: string[] = []
  /** The names of the secret settings, such as passwords, that have been read so far. */
  readonly secrets: string[] = []
  /**
   * Pairs of environment variable names. When the first of a pair is set, the second is ignored.
   */
  readonly overrides: [winner: string, loser: string][] = []
  readonly #env: Environment

  constructor(env: Environment) {
    this.#env = env
  }

  /**
   * Reads and parses a setting. If the setting is not set, the `fallback` argument is parsed
   * instead.
   */
  readSetting<T>(name: string, parse: Parser<T>, fallback: string): T
  readSetting<T>(name: string, parse: Parser<T>): T | undefined
  readSetting<T>(name: string, parse: Parser<T>, fallback?: string): T | undefined {
    this.names.push(name)
    const text = getEnvUnlessBlankOrK8sGenerated(this.#env, name)
    if (text !== undefined) return parseOrThrowUsageError(text, parse, `${name} must be`)
    if (fallback === undefined) return undefined
    const problem = `${name} must be set, since its default ${fallback} is not`
    return parseOrThrowUsageError(fallback, parse, problem)
  }

  /**
   * Reads and parses a secret setting. The value comes from the environment variable with the given
   * name. If that is not set, it comes from the file whose path is in the variable `<name>_FILE`.
   * If neither is set, the `fallback` argument is parsed instead.
   */
  readSecretFromEnvOrFile<T>(name: string, parse: Parser<T>, fallback: string): T
  readSecretFromEnvOrFile<T>(name: string, parse: Parser<T>): T | undefined
  readSecretFromEnvOrFile<T>(name: string, parse: Parser<T>, fallback?: string): T | undefined {
    const fileVariable = `${name}_FILE`
    this.secrets.push(name)
    this.overrides.push([name, fileVariable])
    const path = getEnvUnlessBlankOrK8sGenerated(this.#env, fileVariable)
    if (path === undefined || getEnvUnlessBlankOrK8sGenerated(this.#env, name)) {
      return this.readSetting(name, parse, fallback as string)
    }
    const text = readSecretFile(path, name, parse.isList)
    return parseOrThrowUsageError(text, parse, `${fileVariable}'s text must be`)
  }
}

/**
 * Parses a setting's text. If the text is invalid, throws an error with a message such as
 * "AUTH_STRICT must be true or false". The `problem` argument is the start of that message
 * ("AUTH_STRICT must be"), and the parser supplies the rest.
 */
function parseOrThrowUsageError<T>(text: string, parse: Parser<T>, problem: string): T {
  try {
    return parse(text)
  } catch (error) {
    if (error instanceof InvalidValue) throw new OperatorError(`${problem} ${error.message}`)
    throw error
  }
}

/**
 * Reads a secret setting's value from a file. If the setting is a list, the file may have one item
 * on each line.
 */
function readSecretFile(path: string, name: string, isList = false): string {
  // Error messages show this label and not the path, because an operator may have put the secret
  // itself in NAME_FILE by mistake.
  const label = `${name}_FILE`
  const text = readTextFile(path, label).trim()
  // An empty file is an error, and does not mean "not set". Otherwise, if a deployment failed to
  // fill in the file for DATABASE_URL, the server would silently use the default database.
  if (!text) throw new OperatorError(`${label} names an empty file`)
  if (isList) return text.replace(/[\r\n]/g, ',')
  if (/[\r\n]/.test(text) || text.startsWith(`${name}=`)) {
    throw new OperatorError(`${label} must name a file that holds the value alone, on one line`)
  }
  return text
}

/**
 * Reads a text file that is in UTF-8, or in UTF-16 with a byte-order mark. Error messages name the
 * file by the `label` argument, and not by its path.
 */
export function readTextFile(path: string, label: string): string {
  try {
    const text = decodeText(readFileSync(path))
    // Refuse text that contains NULs. It is probably UTF-16 without a byte-order mark, which
    // decodes as UTF-8 without an error but has a NUL beside each letter.
    if (!text.includes('\0')) return text
  } catch (error) {
    const { syscall, code } = error as NodeJS.ErrnoException
    if (syscall) throw new OperatorError(`${label} cannot be read: ${code}`)
    if (code !== 'ERR_ENCODING_INVALID_ENCODED_DATA') throw error
  }
  throw new OperatorError(`${label} must be UTF-8 text`)
}
