// Combines the environment with `.env`, and finds the variables that have no effect.
import { existsSync } from 'node:fs'
import { parse } from 'dotenv'
import { distance } from 'fastest-levenshtein'
import { OperatorError } from '../lib/errors.js'
import { type Environment, getVariable, readTextFile } from './reader.js'
import { OVERRIDES, SECRETS, SETTINGS } from './settings.js'

export type { Environment }

const KNOWN_VARIABLES = [...SETTINGS, ...SECRETS.map((name) => `${name}_FILE`)]

/** Variables of other software that differ from one of ours by a single letter. */
const UNRELATED = /^(INSTANCE_(ID|[GPU]ID|DIR)|DATABASE_USR)$/

/** Returns the variables of the `.env` file, overridden by those of the environment that are not empty. */
export function readEnvironment(env: Environment = process.env, path = '.env'): Environment {
  const file = existsSync(path) ? readEnvFile(path) : {}
  // NAME and NAME_FILE are one setting, so either of them in the environment overrides both in the file.
  for (const secret of SECRETS) {
    const forms = [secret, `${secret}_FILE`]
    if (!forms.some((form) => getVariable(env, form))) continue
    for (const form of forms) delete file[form]
  }
  const given = Object.entries(env).filter(([name]) => getVariable(env, name))
  return { ...file, ...Object.fromEntries(given) }
}

/** Parses a `.env` file. It throws for a line that dotenv skips, which would silently drop a setting. */
function readEnvFile(path: string): Environment {
  const text = readTextFile(path, path)
  const values = parse(text)
  const continuationLines = Object.values(values).flatMap((value) => value.split('\n').slice(1))
  for (const [index, line] of text.split(/\r\n?|\n/).entries()) {
    const isBlankOrComment = /^\s*(#|$)/.test(line)
    const isAssignment = Object.keys(parse(line)).length > 0
    const continuesValue = continuationLines.includes(line.replace(/["'`]\s*$/, ''))
    if (isBlankOrComment || isAssignment || continuesValue) continue
    throw new OperatorError(`${path} line ${index + 1} must be NAME=value`)
  }
  return values
}

/** Returns a warning for each variable that seems meant for this server, but has no effect. */
export function findIgnoredVariables(env: Environment): string[] {
  return Object.keys(env)
    .filter((name) => getVariable(env, name))
    .flatMap((name) => explainIfIgnored(name, env) ?? [])
}

function explainIfIgnored(name: string, env: Environment): string | undefined {
  const override = OVERRIDES.find(([winner, loser]) => loser === name && getVariable(env, winner))
  if (override) return `${name} is ignored, since ${override[0]} is set too`
  if (KNOWN_VARIABLES.includes(name) || UNRELATED.test(name)) return undefined
  // A setting that is no secret has no _FILE form. ENV_FILE and PORT_FILE belong to other software.
  const withoutFileSuffix = name.replace(/(?<=_.+)_FILE$/, '')
  const intended = findSimilarSetting(name) ?? findSimilarSetting(withoutFileSuffix)
  return intended && `${name} is not a setting, and is ignored: did you mean ${intended}?`
}

/** Returns one warning for HTTPS_PROXY and the variables like it, which are usually set together. */
export function findProxyWarning(env: Environment): string | undefined {
  const names = Object.keys(env).filter(
    (name) => /^(https?|all)_proxy$/i.test(name) && getVariable(env, name),
  )
  if (names.length === 0) return undefined
  return `${names.sort().join(', ')}: ignored. This server connects directly, so that it can check each address; allow it outbound HTTPS and DNS`
}

/** Returns the setting of which `name` is most likely a misspelling, if there is one. */
function findSimilarSetting(name: string): string | undefined {
  const given = normalizeName(name)
  const countTypos = (setting: string) => distance(given, normalizeName(setting))
  const candidates = KNOWN_VARIABLES.filter(
    (setting) =>
      hasSameLetters(given, normalizeName(setting)) ||
      countTypos(setting) <= getMaxTypos(given, setting),
  )
  return candidates.sort((a, b) => countTypos(a) - countTypos(b))[0]
}

/**
 * Returns by how many letters a name may differ from a setting and still count as a misspelling.
 * In a short name, one changed letter often gives another real name, such as POST or RDS_URL.
 */
function getMaxTypos(given: string, setting: string): number {
  const { length } = normalizeName(setting.replace(/_FILE$/, ''))
  if (length >= 14) return 2
  if (length >= 8) return 1
  const hasLetterAddedOrDropped = given.length !== length
  return length >= 6 && hasLetterAddedOrDropped ? 1 : 0
}

function normalizeName(name: string): string {
  return name
    .toUpperCase()
    .replace(/[_.\s-]/g, '')
    .replace(/URI$/, 'URL')
}

/** Whether two names differ only in the order of their letters, as when two words are swapped. */
function hasSameLetters(first: string, second: string): boolean {
  return [...first].sort().join('') === [...second].sort().join('')
}
