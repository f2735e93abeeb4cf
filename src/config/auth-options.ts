import type { GuardOptions } from '../auth/settings.js'
import type { Config } from '../config.js'

/** The auth plugin's options that the settings give. */
export function authOptions(config: Config): GuardOptions {
  const { instanceDid: did, publicUrl, plcUrl, auth, rateLimits } = config
  return { did, publicUrl, plcUrl, ...auth, failureLimit: rateLimits.authFailures }
}
