import { buildWarningForProxyEnvVars, listWarningsForIgnoredEnvVars } from './config/environment.js'
import { type Environment, SettingReader } from './config/reader.js'
import { readSettings } from './config/settings.js'
import { manifest } from './manifest.js'

/** The server's settings, parsed and with their defaults filled in. */
export type Config = ReturnType<typeof loadConfig>

/**
 * Reads the server's settings from an object of environment variables. It does not read `.env`.
 * If a value is wrong, it throws an error whose message names the setting and what is expected.
 *
 * @example
 * ```ts
 * import { loadConfig } from 'coves-appview'
 *
 * const config = loadConfig({ ...process.env, DATABASE_URL: 'sqlite:coves.sqlite' })
 * console.log(config.publicUrl)
 * ```
 */
export function loadConfig(env: Environment) {
  return {
    ...readSettings(new SettingReader(env)),
    /**
     * A warning for each environment variable that seems meant for this server but has no effect,
     * such as a misspelt setting.
     */
    nearMisses: listWarningsForIgnoredEnvVars(env),
    /**
     * A warning if `HTTPS_PROXY` or a similar environment variable is set. The server ignores those
     * variables, and never sends its requests through a proxy.
     */
    proxyWarning: buildWarningForProxyEnvVars(env),
  }
}

/** Converts the server's settings into options for the Fastify auth plugin. */
export function authOptions(config: Config) {
  const { instanceDid: did, publicUrl, plcUrl, auth, rateLimits } = config
  return { did, publicUrl, plcUrl, ...auth, failureLimit: rateLimits.authFailures }
}

/**
 * Returns the options for `GuardedFetcher`, the HTTP client that refuses plain http and private
 * addresses. The URLs that the operator put in the settings are exempt from both rules.
 */
export function fetchOptions({ plcUrl, pds, auth, network }: Config) {
  const relayUrl = network.firehoseUrl?.replace(/^ws/, 'http')
  const urls = [plcUrl, pds?.url, relayUrl, network.handleResolverUrl, ...auth.trustedIssuers]
  return {
    operatorUrls: urls.filter((url) => url !== undefined),
    allowPrivateNetwork: auth.allowPrivateNetwork,
    userAgent: `${manifest.name}/${manifest.version}`,
  }
}
