import { distance } from 'fastest-levenshtein'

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
