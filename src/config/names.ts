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
