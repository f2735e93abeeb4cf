// The `doctor` command's checks that requests can reach this server. They try the local port, the
// public URL, and the URL in the server's DID document, which is where a PDS sends proxied calls.
import { once } from 'node:events'
import { createServer, isIPv6 } from 'node:net'
import { didWebToUrl, isAtprotoDid, isDidWeb } from '@atproto/did'
import { mapLocalhostToIpv4 } from '../../../plugins/connections.js'
import { SERVICE_ID } from '../../auth/types.js'
import type { Config } from '../../config.js'
import { OperatorError } from '../../lib/errors.js'
import { FetchError, fetchJsonObject } from '../../lib/http/fetch.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { PROBE_HEADERS, PROBE_PATH, type ProbeReport } from '../../probe.js'
import { getWarningIfPdsWouldRefuseDid } from '../../warnings.js'
import {
  awaitResultOrFetchError,
  CouldNotTry,
  createErrorWithAdvice,
  type NetworkContext,
  type Warn,
} from './check.js'

/**
 * The outcome of a test request that the `doctor` command sent to a URL. "This deployment" means a
 * Coves server that uses the same database as the command. "Another deployment" means a Coves
 * server that uses a different database. The request tells the two apart by carrying a key that is
 * derived from a secret in the command's database.
 */
type ProbeResult =
  | { found: 'this deployment'; report: ProbeReport }
  | { found: 'another deployment' }
  /**
   * The outcome when no Coves server answered. `isDown` is true if the error suggests that the
   * server is not running, for example because the connection was refused.
   */
  | { found: 'no server'; error: FetchError; isDown: boolean }

const NO_ANSWER = /ECONNREFUSED|ECONNRESET|EHOSTUNREACH|ETIMEDOUT|socket hang up|in time/
/** The HTTP statuses that a reverse proxy sends when it cannot reach the server behind it. */
const GATEWAY_STATUSES: unknown[] = [502, 503, 504]

/**
 * Returns the URLs at which the `doctor` command contacts this server and reads its DID document.
 * They come from the operator's settings, so `doctor` tells its HTTP client to allow them even if
 * they use plain http or a private address.
 */
export function listAppViewAndDidDocumentUrls(config: Config): string[] {
  const { publicUrl, port, metricsPort } = config
  const urls = [publicUrl, getLocalUrl(config, port), getLocalUrl(config, metricsPort)]
  return [...urls, getDidDocumentUrl(config)].filter((url) => url !== undefined)
}

export class ServerChecks {
  readonly #context: NetworkContext
  readonly #probeKey: string | undefined
  readonly #local: ProbeResult | undefined
  readonly #public: ProbeResult

  /**
   * Sends a test request to the server's local port and another to its public URL, and returns an
   * object whose methods evaluate the answers. Both requests carry `probeKey`, a key that is
   * derived from a secret in the database, so only a server that uses the same database accepts
   * them. The key is undefined if that secret could not be read.
   */
  static async probeServerAndCreateChecks(context: NetworkContext, probeKey: string | undefined) {
    const { config } = context
    const localUrl = getLocalUrl(config, config.port)
    const [local, atPublicUrl] = await Promise.all([
      localUrl ? probeForCovesServer(context, localUrl, probeKey) : undefined,
      probeForCovesServer(context, config.publicUrl, probeKey),
    ])
    return new ServerChecks(context, probeKey, local, atPublicUrl)
  }

  private constructor(
    context: NetworkContext,
    probeKey: string | undefined,
    local: ProbeResult | undefined,
    atPublicUrl: ProbeResult,
  ) {
    this.#context = context
    this.#probeKey = probeKey
    this.#local = local
    this.#public = atPublicUrl
  }

  /**
   * Checks that the server is listening on HOST at PORT and METRICS_PORT. If the server is not
   * running, checks instead that those ports can be opened.
   */
  async checkPortsAreServingOrFree(warn: Warn): Promise<string> {
    const { config, fetch } = this.#context
    const { host, port, metricsPort } = config
    if (this.#local?.found === 'this deployment') {
      const metricsUrl = getLocalUrl(config, metricsPort)
      const metrics = metricsUrl && (await awaitResultOrFetchError(fetch(`${metricsUrl}/metrics`)))
      const lacksMetrics = metrics instanceof FetchError || (metrics && metrics.status !== 200)
      if (lacksMetrics) warn('METRICS_PORT serves no metrics. Restart the server')
      return `the server listens on port ${port}`
    }
    if (this.#public.found === 'this deployment') return 'the server listens somewhere else'
    if (this.#local?.found === 'another deployment') {
      throw this.#createOtherDeploymentError(`Port ${port}`, 'PORT')
    }
    const isStartingOrStopping =
      this.#local?.found === 'no server' && this.#local.error.status === 503
    if (isStartingOrStopping) throw new CouldNotTry(`the server on port ${port} answers 503`)
    await assertCanListen(host, port, 'PORT')
    if (metricsPort) await assertCanListen(host, metricsPort, 'METRICS_PORT')
    return `the server could listen on port ${port}`
  }

  /**
   * Checks that requests to APPVIEW_PUBLIC_URL reach this server. Also checks that any reverse
   * proxy on the way passes on the Authorization header and the client's IP address.
   */
  async checkPublicUrl(warn: Warn): Promise<string> {
    const { config } = this.#context
    const { publicUrl } = config
    const result = this.#public
    if (/^(localhost|127\.[\d.]+|\[::1\])$/.test(new URL(publicUrl).hostname)) {
      const problem = `Only a PDS on this machine can reach ${publicUrl}. Set APPVIEW_PUBLIC_URL to the URL that clients use`
      if (config.production) throw new OperatorError(problem)
      warn(problem)
    }
    if (result.found === 'another deployment') {
      throw this.#createOtherDeploymentError(publicUrl, 'APPVIEW_PUBLIC_URL')
    }
    if (result.found === 'no server') {
      if (result.isDown && this.#local?.found !== 'this deployment') {
        throw new CouldNotTry(
          `No server answers at ${publicUrl}. Run this again once it is started`,
        )
      }
      const advice = `Check that APPVIEW_PUBLIC_URL, its DNS name and the proxy lead to port ${config.port} of this server`
      throw createErrorWithAdvice(result.error, advice)
    }

    const { report } = result
    if (report.publicUrl !== publicUrl || report.instanceDid !== config.instanceDid) {
      throw new OperatorError(
        `The server runs as ${report.instanceDid} at ${report.publicUrl}. Restart it, or correct APPVIEW_PUBLIC_URL and INSTANCE_DID`,
      )
    }
    if (!report.sawAuthorization) {
      throw new OperatorError('The proxy drops or replaces the Authorization header. Pass it on')
    }
    const proxyWarning = findTrustProxyWarning(report, config)
    if (proxyWarning) warn(proxyWarning)
    return `${publicUrl} leads to this deployment`
  }

  /**
   * Fetches the DID document of INSTANCE_DID, as a PDS would before proxying a call. Checks that
   * the document gives this server's public URL as the AppView's service endpoint.
   */
  async checkInstanceDidDocument(): Promise<string> {
    const { config, fetch } = this.#context
    const { instanceDid: did, publicUrl } = config
    const problem = getWarningIfPdsWouldRefuseDid(did)
    const url = getDidDocumentUrl(config)
    if (problem || !url) throw new OperatorError(problem)

    const document = await awaitResultOrFetchError(fetchJsonObject(fetch, url))
    if (document instanceof FetchError) {
      // The Coves server may host its own DID document, either under its public URL or through a
      // reverse proxy on another host name. If so, the fetch fails whenever that server is stopped,
      // which is not a mistake in the settings. Report that case as a check that could not be
      // tried, and not as a failure.
      const mayBeOurs =
        url.startsWith(`${publicUrl}/`) || GATEWAY_STATUSES.includes(document.status)
      if (mayBeOurs && suggestsServerIsDown(document) && this.#public.found === 'no server') {
        throw new CouldNotTry(`${url} cannot be read while the server does not answer`)
      }
      throw createErrorWithAdvice(
        document,
        "Check INSTANCE_DID, and that this URL serves the DID's document",
      )
    }
    if (document.id !== did) {
      throw new OperatorError(`${url} is not the document of ${did}. Check INSTANCE_DID`)
    }
    if (findAppViewOriginInDidDocument(document, did) !== publicUrl) {
      const service = { id: SERVICE_ID, type: 'CovesAppView', serviceEndpoint: publicUrl }
      throw new OperatorError(
        `${did} does not lead to ${publicUrl}, so no call through a PDS arrives. Check INSTANCE_DID, or put this in its document's service list: ${JSON.stringify(service)}`,
      )
    }
    return `${did} names ${publicUrl}`
  }

  /**
   * Creates the error to report when the Coves server at the given address rejected the key in our
   * test request. The key is derived from our database, so a rejection normally means that the
   * server uses a different database. If we had no key to send, the error says only that the
   * databases could not be compared.
   */
  #createOtherDeploymentError(address: string, setting: string): Error {
    if (this.#probeKey === undefined) {
      return new CouldNotTry(
        `${address} has a Coves server, but there is no database to compare with`,
      )
    }
    return new OperatorError(
      `${address} has a Coves server with another database. Check ${setting} and DATABASE_URL`,
    )
  }
}

async function probeForCovesServer(
  { fetch }: NetworkContext,
  origin: string,
  key = 'none',
): Promise<ProbeResult> {
  const url = `${origin}${PROBE_PATH}`
  const answer = await awaitResultOrFetchError(
    fetchJsonObject(fetch, `${url}?probe=${key}`, { headers: PROBE_HEADERS }),
  )
  if (answer instanceof FetchError) {
    answer.message = answer.message.replaceAll(`?probe=${key}`, '')
    return { found: 'no server', error: answer, isDown: suggestsServerIsDown(answer) }
  }
  if (answer.probe === false) return { found: 'another deployment' }
  if (isObject(answer.probe)) {
    return { found: 'this deployment', report: answer.probe as unknown as ProbeReport }
  }
  const error = new FetchError(
    'invalid',
    `${origin} answers, but is no Coves server of this release`,
  )
  return { found: 'no server', error, isDown: false }
}

/**
 * Whether a failed request suggests that the server is not running: either nothing answered, or a
 * reverse proxy answered that it cannot reach the server.
 */
function suggestsServerIsDown({ status, message }: FetchError): boolean {
  return status === undefined ? NO_ANSWER.test(message) : GATEWAY_STATUSES.includes(status)
}

/**
 * Returns a warning if the running server gets a client's IP address wrong, which breaks its rate
 * limits. The `report` parameter describes how the server treated a test request whose
 * `X-Forwarded-For` header held a fake address.
 */
function findTrustProxyWarning(
  report: ProbeReport,
  { proxies, publicUrl }: Config,
): string | undefined {
  // The test request had a fake client address in `X-Forwarded-For`. If the server believed that
  // address, warn, but only when the TRUST_PROXY setting is a count of proxies. When TRUST_PROXY is
  // a list of addresses, the machine that sent the test request may be on the list, and the server
  // is then right to believe the header.
  if (report.acceptsClaimedAddress && typeof proxies === 'number') {
    return 'A client can choose its own address, and so avoid the rate limits. Lower TRUST_PROXY, or have the proxy append to X-Forwarded-For'
  }
  const hasProxy = report.wasForwarded || publicUrl.startsWith('https:')
  if (hasProxy && !report.trustsPeer) {
    return 'The proxy is not trusted, so all anonymous callers share one rate limit. Check TRUST_PROXY'
  }
  return undefined
}

/**
 * Throws if the server could not listen on this host and port. Finds out by briefly opening the
 * port.
 */
async function assertCanListen(host: string, port: number, portSetting: string): Promise<void> {
  const server = createServer((socket) => socket.destroy())
  try {
    await once(server.listen(port, mapLocalhostToIpv4(host)), 'listening')
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).syscall) throw error
    throw createErrorWithAdvice(error, `Check HOST and ${portSetting}`)
  }
  await once(server.close(), 'close')
}

/**
 * Returns the URL at which this machine can reach the server on `port`. Returns undefined if the
 * port is unset or 0. With port 0 the operating system chooses the port, so the URL is not known.
 */
function getLocalUrl({ host }: Config, port: number | undefined): string | undefined {
  let address = mapLocalhostToIpv4(host)
  if (address === '0.0.0.0') address = '127.0.0.1'
  if (address === '::') address = '::1'
  const url = `http://${isIPv6(address) ? `[${address}]` : address}:${port}`
  return port && URL.canParse(url) ? url : undefined
}

function getDidDocumentUrl({ instanceDid: did, plcUrl }: Config): string | undefined {
  if (!isAtprotoDid(did)) return undefined
  return isDidWeb(did) ? `${didWebToUrl(did).origin}/.well-known/did.json` : `${plcUrl}/${did}`
}

/**
 * Returns the origin of the Coves AppView's service endpoint in a DID document. The endpoint's path
 * is dropped, because a PDS ignores the path when it proxies a call.
 */
function findAppViewOriginInDidDocument(document: JsonObject, did: string): string | undefined {
  const services = [document.service].flat().filter(isObject)
  const service = services.find(({ id }) => id === SERVICE_ID || id === did + SERVICE_ID)
  const endpoint = service?.serviceEndpoint
  return typeof endpoint === 'string' && URL.canParse(endpoint)
    ? new URL(endpoint).origin
    : undefined
}
