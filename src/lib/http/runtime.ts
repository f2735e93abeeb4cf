/**
 * The oldest versions of Bun and Deno that are known to call an HTTP agent's `lookup` function.
 * That function is where connections to private IP addresses are refused. Bun 1.3 ignores it, and
 * connects to whatever address a host name resolves to.
 */
const MIN_VERSIONS = { bun: '1.4.0', deno: '2.2.15' }

/**
 * Throws if the process runs on an old version of Bun or Deno. Those versions may skip the DNS
 * check that keeps outgoing HTTP calls away from private IP addresses.
 */
export function assertMinimumRuntimeVersion(
  versions: Record<string, string | undefined> = process.versions,
): void {
  for (const [runtime, minimum] of Object.entries(MIN_VERSIONS)) {
    const version = versions[runtime]
    if (version && version.localeCompare(minimum, 'en', { numeric: true }) < 0) {
      throw new Error(
        `coves-auth: ${runtime} ${version} may let a token make this service connect to a private address. Upgrade to ${runtime} ${minimum} or later.`,
      )
    }
  }
}
