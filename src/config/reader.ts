import { readFileSync } from 'node:fs'
import { OperatorError } from '../lib/errors.js'
import { decodeText } from '../text.js'
import { InvalidValue, type Parser } from './parsers.js'

export type Environment = Record<string, string | undefined>

/** Returns a variable's value, or undefined if it is empty or was not set by the operator. */
export function getVariable(env: Environment, name: string): string | undefined {
  const value = env[name]?.trim()
  if (!value) return undefined
  // Kubernetes gives each pod a variable <SERVICE>_PORT=tcp://… for every Service beside it.
  const isServiceLink = name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value)
  return isServiceLink ? undefined : value
}

/**
 * Reads settings from an environment, and records the name of each. An error names the setting,
 * but never shows its value, which may be a secret.
 */
export class SettingReader {
  /** The settings that have been read. */
  readonly names: string[] = []
  /** Those of them that were read as secrets. */
  readonly secrets: string[] = []
  /** Pairs of settings of which the second is ignored if the first is set. */
  readonly overrides: [winner: string, loser: string][] = []
  readonly #env: Environment

  constructor(env: Environment) {
    this.#env = env
  }

  /** Reads and parses a setting. If it is not set, `fallback` is parsed in its place. */
  read<T>(name: string, parse: Parser<T>, fallback: string): T
  read<T>(name: string, parse: Parser<T>): T | undefined
  read<T>(name: string, parse: Parser<T>, fallback?: string): T | undefined {
    this.names.push(name)
    const text = getVariable(this.#env, name)
    if (text !== undefined) return parseOrExplain(text, parse, `${name} must be`)
    if (fallback === undefined) return undefined
    const problem = `${name} must be set, since its default ${fallback} is not`
    return parseOrExplain(fallback, parse, problem)
  }

  /** Like `read`, for a setting that may also come from the file that `<name>_FILE` names. */
  readSecret<T>(name: string, parse: Parser<T>, fallback: string): T
  readSecret<T>(name: string, parse: Parser<T>): T | undefined
  readSecret<T>(name: string, parse: Parser<T>, fallback?: string): T | undefined {
    const fileVariable = `${name}_FILE`
    this.secrets.push(name)
    this.overrides.push([name, fileVariable])
    const path = getVariable(this.#env, fileVariable)
    if (path === undefined || getVariable(this.#env, name)) {
      return this.read(name, parse, fallback as string)
    }
    const text = readSecretFile(path, name, parse.isList)
    return parseOrExplain(text, parse, `${fileVariable}'s text must be`)
  }
}

/** `problem` is the start of the error's message. The parser supplies the rest. */
function parseOrExplain<T>(text: string, parse: Parser<T>, problem: string): T {
  try {
    return parse(text)
  } catch (error) {
    if (error instanceof InvalidValue) throw new OperatorError(`${problem} ${error.message}`)
    throw error
  }
}

/** Reads the value of the setting `name` from a file. A list may have an item on each line. */
function readSecretFile(path: string, name: string, isList = false): string {
  // Errors leave out the path, because it may be the secret itself, put in the wrong variable.
  const label = `${name}_FILE`
  const text = readTextFile(path, label).trim()
  // If an empty file meant "not set", a secret that failed to arrive would select the default store.
  if (!text) throw new OperatorError(`${label} names an empty file`)
  if (isList) return text.replace(/[\r\n]/g, ',')
  if (/[\r\n]/.test(text) || text.startsWith(`${name}=`)) {
    throw new OperatorError(`${label} must name a file that holds the value alone, on one line`)
  }
  return text
}

/** Reads a file in UTF-8, or in UTF-16 with a byte-order mark. An error starts with `label`. */
export function readTextFile(path: string, label: string): string {
  try {
    const text = decodeText(readFileSync(path))
    // UTF-16 without a byte-order mark decodes as UTF-8, with a NUL beside each letter.
    if (!text.includes('\0')) return text
  } catch (error) {
    const { syscall, code } = error as NodeJS.ErrnoException
    if (syscall) throw new OperatorError(`${label} cannot be read: ${code}`)
    if (code !== 'ERR_ENCODING_INVALID_ENCODED_DATA') throw error
  }
  throw new OperatorError(`${label} must be UTF-8 text`)
}
