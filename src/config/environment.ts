// Combines the environment with `.env`, and finds the variables that have no effect.
import { existsSync } from 'node:fs'
import { parse } from 'dotenv'
import { distance } from 'fastest-levenshtein'
import { OperatorError } from '../lib/errors.js'
import { type Environment, getEnvUnlessBlankOrK8sGenerated, readTextFile } from './reader.js'
import { OVERRIDES, SECRETS, SETTINGS } from './settings.js'

export type { Environment }

const KNOWN_VARIABLES = [...SETTINGS, ...SECRETS.map((name) => `${name}_FILE`)]

/**
 * Environment variables of other software that are spelt almost like one of this server's settings.
 * They must not be reported as misspellings.
 */
const UNRELATED = /^(INSTANCE_(ID|[GPU]ID|DIR)|DATABASE_USR)$/

/**
 * Merges the `.env` file with the environment. A variable in the environment overrides the same
 * variable in the file, unless its value is empty.
 */
export function mergeEnvironmentWithEnvFile(
  env: Environment = process.env,
  path = '.env',
): Environment {
  const file = existsSync(path) ? readEnvFile(path) : {}
  // A secret can be given as NAME or as NAME_FILE. If the environment has either form, drop both
  // forms from the `.env` file, so that the environment always wins.
  for (const secret of SECRETS) {
    const forms = [secret, `${secret}_FILE`]
    if (!forms.some((form) => getEnvUnlessBlankOrK8sGenerated(env, form))) continue
    for (const form of forms) delete file[form]
  }
  const given = Object.entries(env).filter(([name]) => getEnvUnlessBlankOrK8sGenerated(env, name))
  return { ...file, ...Object.fromEntries(given) }
}

/**
 * Parses a `.env` file, and throws if a line is malformed. dotenv alone would skip such a line, and
 * the setting on it would be lost without notice.
 */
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

/**
 * Returns a warning for each variable that seems meant for this server but has no effect, because
 * its name is misspelt or because another setting overrides it.
 */
export function listWarningsForIgnoredEnvVars(env: Environment): string[] {
  return Object.keys(env)
    .filter((name) => getEnvUnlessBlankOrK8sGenerated(env, name))
    .flatMap((name) => explainWhyEnvVarIsIgnored(name, env) ?? [])
}

function explainWhyEnvVarIsIgnored(name: string, env: Environment): string | undefined {
  const override = OVERRIDES.find(
    ([winner, loser]) => loser === name && getEnvUnlessBlankOrK8sGenerated(env, winner),
  )
  if (override) return `${name} is ignored, since ${override[0]} is set too`
  if (KNOWN_VARIABLES.includes(name) || UNRELATED.test(name)) return undefined
  // Only a secret setting can be read from a file, by adding _FILE to its name. An operator may add
  // that suffix to another setting by mistake, so also look for a setting that resembles the name
  // without the suffix. This is skipped if only one word precedes the suffix, because ENV_FILE and
  // PORT_FILE belong to other software.
  const withoutFileSuffix = name.replace(/(?<=_.+)_FILE$/, '')
  const intended = findSimilarSetting(name) ?? findSimilarSetting(withoutFileSuffix)
  return intended && `${name} is not a setting, and is ignored: did you mean ${intended}?`
}

/**
 * Returns a warning that proxy variables such as HTTPS_PROXY are ignored, if any is set. One
 * warning covers them all, because they are usually set together.
 */
export function buildWarningForProxyEnvVars(env: Environment): string | undefined {
  const names = Object.keys(env).filter(
    (name) => /^(https?|all)_proxy$/i.test(name) && getEnvUnlessBlankOrK8sGenerated(env, name),
  )
  if (names.length === 0) return undefined
  return `${names.sort().join(', ')}: ignored. This server connects directly, so that it can check each address; allow it outbound HTTPS and DNS`
}

/** Returns the setting of which `name` is most likely a misspelling, if there is one. */
function findSimilarSetting(name: string): string | undefined {
  const given = normalizeEnvVarName(name)
  const countTypos = (setting: string) => distance(given, normalizeEnvVarName(setting))
  const candidates = KNOWN_VARIABLES.filter(
    (setting) =>
      areAnagrams(given, normalizeEnvVarName(setting)) ||
      countTypos(setting) <= getAllowedTypoCount(given, setting),
  )
  return candidates.sort((a, b) => countTypos(a) - countTypos(b))[0]
}

/**
 * Returns by how many letters a variable's name may differ from a setting's name and still count as
 * a misspelling of it. Fewer differences are allowed for a short name, because changing one letter
 * often gives an unrelated variable: PORT becomes POST, for example.
 */
function getAllowedTypoCount(given: string, setting: string): number {
  const { length } = normalizeEnvVarName(setting.replace(/_FILE$/, ''))
  if (length >= 14) return 2
  if (length >= 8) return 1
  const hasLetterAddedOrDropped = given.length !== length
  return length >= 6 && hasLetterAddedOrDropped ? 1 : 0
}

function normalizeEnvVarName(name: string): string {
  return name
    .toUpperCase()
    .replace(/[_.\s-]/g, '')
    .replace(/URI$/, 'URL')
}

/** Whether two names differ only in the order of their letters, as when two words are swapped. */
function areAnagrams(first: string, second: string): boolean {
  return [...first].sort().join('') === [...second].sort().join('')
}
