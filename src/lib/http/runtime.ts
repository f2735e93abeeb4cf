/**
 * The oldest version of each runtime, other than Node, that is known to call an HTTP agent's
 * `lookup` function. Bun 1.3 ignores it, and connects to whatever address a name resolves to.
 */
const MIN_VERSIONS = { bun: '1.4.0', deno: '2.2.15' }

/** Throws on a runtime where the check against connecting to private addresses may not run. */
export function checkRuntime(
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
