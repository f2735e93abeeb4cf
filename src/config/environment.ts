// Where settings come from: the environment, `.env` and each secret's `<NAME>_FILE`; and what is ignored.
import { existsSync, readFileSync } from 'node:fs'
import { parse } from 'dotenv'
import { distance } from 'fastest-levenshtein'
import { OperatorError } from '../lib/errors.js'
import { decodeText } from '../text.js'

/** Settings that can hold a secret. Each may be read from the file that `<NAME>_FILE` names. */
export const SECRETS = [
  'DATABASE_URL',
  'REDIS_URL',
  'JETSTREAM_URL',
  'PDS_ADMIN_PASSWORD',
  'ENCRYPTION_KEY',
  'ENCRYPTION_KEY_PREVIOUS',
] as const

export const SETTINGS = [
  ...SECRETS,
  'NODE_ENV',
  'ENV',
  'PORT',
  'APPVIEW_PORT',
  'HOST',
  'APPVIEW_PUBLIC_URL',
  'INSTANCE_DID',
  'INSTANCE_DOMAIN',
  'TRUST_PROXY',
  'PLC_DIRECTORY_URL',
  'FIREHOSE_URL',
  'HANDLE_RESOLVER_URL',
  'AUTH_CREDENTIALS',
  'AUTH_STRICT',
  'AUTH_TRUSTED_ISSUERS',
  'AUTH_SKIP_VERIFY',
  'AUTH_ALLOW_PRIVATE_NETWORK',
  'RATE_LIMIT_READS',
  'RATE_LIMIT_WRITES',
  'RATE_LIMIT_CREATES',
  'RATE_LIMIT_UPLOADS',
  'RATE_LIMIT_AUTH_FAILURES',
  'OVERLOAD_DELAY_MS',
  'SHUTDOWN_DELAY_MS',
  'COMMUNITY_CREATORS',
  'PDS_URL',
  'LOG_LEVEL',
  'METRICS_PORT',
] as const

export type Setting = (typeof SETTINGS)[number]
export type Environment = Record<string, string | undefined>

/** A variable's value, unless it is empty or is not the operator's. */
export function valueIn(env: Environment, name: string): string | undefined {
  const value = env[name]?.trim()
  // Kubernetes gives each pod a <SERVICE>_PORT=tcp://… for every Service beside it.
  if (!value || (name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value))) return undefined
  return value
}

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

const KNOWN: string[] = [...SETTINGS, ...SECRETS.map((name) => `${name}_FILE`)]

/** Where both of a pair are set, the first is used. */
const OVERRIDES: [string, string][] = [
  ...SECRETS.map((name): [string, string] => [name, `${name}_FILE`]),
  ['FIREHOSE_URL', 'JETSTREAM_URL'],
  ['FIREHOSE_URL', 'JETSTREAM_URL_FILE'],
]

/** Other software's variables that are one letter from ours. */
const UNRELATED = /^(INSTANCE_(ID|[GPU]ID|DIR)|DATABASE_USR)$/

/** A warning for each variable that looks meant for this server, and has no effect. It shows no value. */
export function ignoredVariables(env: Environment): string[] {
  return Object.keys(env).flatMap((name) => (valueIn(env, name) && whyIgnored(name, env)) || [])
}

function whyIgnored(name: string, env: Environment): string | undefined {
  const winner = OVERRIDES.find(([first, second]) => second === name && valueIn(env, first))?.[0]
  if (winner) return `${name} is ignored, since ${winner} is set too`
  if (KNOWN.includes(name) || UNRELATED.test(name)) return undefined
  // Only secrets have a _FILE form. ENV_FILE and PORT_FILE belong to others.
  const meant = closest(name) ?? closest(name.replace(/(?<=_.+)_FILE$/, ''))
  return meant && `${name} is not a setting, and is ignored: did you mean ${meant}?`
}

/** One warning for all, since they are usually set together. */
export function ignoredProxy(env: Environment): string | undefined {
  const names = Object.keys(env).filter(
    (name) => /^(https?|all)_proxy$/i.test(name) && valueIn(env, name),
  )
  if (names.length === 0) return undefined
  return `${names.sort().join(', ')}: ignored. This server connects directly, so that it can check each address; allow it outbound HTTPS and DNS`
}

function closest(name: string): string | undefined {
  const given = letters(name)
  const typos = (setting: string) => distance(given, letters(setting))
  return KNOWN.filter(
    (setting) =>
      sorted(given) === sorted(letters(setting)) || typos(setting) <= allowedTypos(given, setting),
  ).sort((a, b) => typos(a) - typos(b))[0]
}

/** The shorter a name, the sooner a changed letter makes another real one: POST, or RDS_URL. */
function allowedTypos(given: string, setting: string): number {
  const { length } = letters(setting.replace(/_FILE$/, ''))
  if (length >= 14) return 2
  return length >= 8 || (length >= 6 && given.length !== length) ? 1 : 0
}

function letters(name: string): string {
  return name
    .toUpperCase()
    .replace(/[_.\s-]/g, '')
    .replace(/URI$/, 'URL')
}

/** Equal for names whose letters or words are swapped. */
function sorted(text: string): string {
  return [...text].sort().join('')
}
