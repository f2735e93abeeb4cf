// Checks that a call can reach this deployment: at its own port, at its public URL, and by way of
// its DID, which is how a PDS finds it.
import { once } from 'node:events'
import { createServer, isIPv6 } from 'node:net'
import { didWebToUrl, isAtprotoDid, isDidWeb } from '@atproto/did'
import { toListenAddress } from '../../../plugins/connections.js'
import { SERVICE_ID } from '../../auth/types.js'
import type { Config } from '../../config.js'
import { OperatorError } from '../../lib/errors.js'
import { FetchError, fetchDocument } from '../../lib/http/fetch.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { PROBE_HEADERS, PROBE_PATH, type ProbeReport } from '../../probe.js'
import { findDidProblem } from '../../warnings.js'
import { CouldNotTry, createFailure, type NetworkContext, settleFetch, type Warn } from './check.js'

/** What answered a probe. */
type ProbeResult =
  | { found: 'this deployment'; report: ProbeReport }
  | { found: 'another deployment' }
  /** `isDown` is true if that may be only because the server is not running. */
  | { found: 'no server'; error: FetchError; isDown: boolean }

const NO_ANSWER = /ECONNREFUSED|ECONNRESET|EHOSTUNREACH|ETIMEDOUT|socket hang up|in time/
/** The statuses of a proxy that has no server behind it. */
const GATEWAY_STATUSES: unknown[] = [502, 503, 504]

/** Returns the operator's own URLs that these checks call, which may be http and private. */
export function getServerUrls(config: Config): string[] {
  const { publicUrl, port, metricsPort } = config
  const urls = [publicUrl, getLocalUrl(config, port), getLocalUrl(config, metricsPort)]
  return [...urls, getDidDocumentUrl(config)].filter((url) => url !== undefined)
}

export class ServerChecks {
  readonly #context: NetworkContext
  readonly #probeKey: string | undefined
  readonly #local: ProbeResult | undefined
  readonly #public: ProbeResult

  /** Probes this machine's port and the public URL. `probeKey` is undefined without a database. */
  static async create(context: NetworkContext, probeKey: string | undefined) {
    const { config } = context
    const localUrl = getLocalUrl(config, config.port)
    const [local, atPublicUrl] = await Promise.all([
      localUrl ? sendProbe(context, localUrl, probeKey) : undefined,
      sendProbe(context, config.publicUrl, probeKey),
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

  /** Checks that the server listens on HOST and its ports, or else that it could. */
  async checkPorts(warn: Warn): Promise<string> {
    const { config, fetch } = this.#context
    const { host, port, metricsPort } = config
    if (this.#local?.found === 'this deployment') {
      const metricsUrl = getLocalUrl(config, metricsPort)
      const metrics = metricsUrl && (await settleFetch(fetch(`${metricsUrl}/metrics`)))
      const lacksMetrics = metrics instanceof FetchError || (metrics && metrics.status !== 200)
      if (lacksMetrics) warn('METRICS_PORT serves no metrics. Restart the server')
      return `the server listens on port ${port}`
    }
    if (this.#public.found === 'this deployment') return 'the server listens somewhere else'
    if (this.#local?.found === 'another deployment') {
      throw this.#createMismatch(`Port ${port}`, 'PORT')
    }
    const isStartingOrStopping =
      this.#local?.found === 'no server' && this.#local.error.status === 503
    if (isStartingOrStopping) throw new CouldNotTry(`the server on port ${port} answers 503`)
    await assertCanListen(host, port, 'PORT')
    if (metricsPort) await assertCanListen(host, metricsPort, 'METRICS_PORT')
    return `the server could listen on port ${port}`
  }

  /** Checks that APPVIEW_PUBLIC_URL leads to this deployment, and what its proxies do to a request. */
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
      throw this.#createMismatch(publicUrl, 'APPVIEW_PUBLIC_URL')
    }
    if (result.found === 'no server') {
      if (result.isDown && this.#local?.found !== 'this deployment') {
        throw new CouldNotTry(
          `No server answers at ${publicUrl}. Run this again once it is started`,
        )
      }
      const advice = `Check that APPVIEW_PUBLIC_URL, its DNS name and the proxy lead to port ${config.port} of this server`
      throw createFailure(result.error, advice)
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
    const proxyWarning = findProxyWarning(report, config)
    if (proxyWarning) warn(proxyWarning)
    return `${publicUrl} leads to this deployment`
  }

  /** Resolves INSTANCE_DID as a PDS does, and checks that its service is at the public URL. */
  async checkDid(): Promise<string> {
    const { config, fetch } = this.#context
    const { instanceDid: did, publicUrl } = config
    const problem = findDidProblem(did)
    const url = getDidDocumentUrl(config)
    if (problem || !url) throw new OperatorError(problem)

    const document = await settleFetch(fetchDocument(fetch, url))
    if (document instanceof FetchError) {
      // The server serves its own document, directly or by way of a proxy's rule for that path.
      const mayBeOurs =
        url.startsWith(`${publicUrl}/`) || GATEWAY_STATUSES.includes(document.status)
      if (mayBeOurs && isDownError(document) && this.#public.found === 'no server') {
        throw new CouldNotTry(`${url} cannot be read while the server does not answer`)
      }
      throw createFailure(
        document,
        "Check INSTANCE_DID, and that this URL serves the DID's document",
      )
    }
    if (document.id !== did) {
      throw new OperatorError(`${url} is not the document of ${did}. Check INSTANCE_DID`)
    }
    if (findServiceOrigin(document, did) !== publicUrl) {
      const service = { id: SERVICE_ID, type: 'CovesAppView', serviceEndpoint: publicUrl }
      throw new OperatorError(
        `${did} does not lead to ${publicUrl}, so no call through a PDS arrives. Check INSTANCE_DID, or put this in its document's service list: ${JSON.stringify(service)}`,
      )
    }
    return `${did} names ${publicUrl}`
  }

  /** Returns the error for a server that answers at `place`, but did not accept the probe's key. */
  #createMismatch(place: string, setting: string): Error {
    if (this.#probeKey === undefined) {
      return new CouldNotTry(
        `${place} has a Coves server, but there is no database to compare with`,
      )
    }
    return new OperatorError(
      `${place} has a Coves server with another database. Check ${setting} and DATABASE_URL`,
    )
  }
}

async function sendProbe(
  { fetch }: NetworkContext,
  origin: string,
  key = 'none',
): Promise<ProbeResult> {
  const url = `${origin}${PROBE_PATH}`
  const answer = await settleFetch(
    fetchDocument(fetch, `${url}?probe=${key}`, { headers: PROBE_HEADERS }),
  )
  if (answer instanceof FetchError) {
    answer.message = answer.message.replaceAll(`?probe=${key}`, '')
    return { found: 'no server', error: answer, isDown: isDownError(answer) }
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

/** Whether a call failed in a way that a server which is not running would explain. */
function isDownError({ status, message }: FetchError): boolean {
  return status === undefined ? NO_ANSWER.test(message) : GATEWAY_STATUSES.includes(status)
}

/** Says what is wrong with the way that the running server finds a client's address, if anything. */
function findProxyWarning(report: ProbeReport, { proxies, publicUrl }: Config): string | undefined {
  // With a list, this machine may itself be a trusted proxy, whose claims are rightly accepted.
  if (report.acceptsClaimedAddress && typeof proxies === 'number') {
    return 'A client can choose its own address, and so avoid the rate limits. Lower TRUST_PROXY, or have the proxy append to X-Forwarded-For'
  }
  const hasProxy = report.wasForwarded || publicUrl.startsWith('https:')
  if (hasProxy && !report.trustsPeer) {
    return 'The proxy is not trusted, so all anonymous callers share one rate limit. Check TRUST_PROXY'
  }
  return undefined
}

/** Opens a port for a moment, as the server would at its start. */
async function assertCanListen(host: string, port: number, portSetting: string): Promise<void> {
  const server = createServer((socket) => socket.destroy())
  try {
    await once(server.listen(port, toListenAddress(host)), 'listening')
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).syscall) throw error
    throw createFailure(error, `Check HOST and ${portSetting}`)
  }
  await once(server.close(), 'close')
}

/** Returns the URL of one of the server's ports on this machine. Port 0 has none. */
function getLocalUrl({ host }: Config, port: number | undefined): string | undefined {
  let address = toListenAddress(host)
  if (address === '0.0.0.0') address = '127.0.0.1'
  if (address === '::') address = '::1'
  const url = `http://${isIPv6(address) ? `[${address}]` : address}:${port}`
  return port && URL.canParse(url) ? url : undefined
}

function getDidDocumentUrl({ instanceDid: did, plcUrl }: Config): string | undefined {
  if (!isAtprotoDid(did)) return undefined
  return isDidWeb(did) ? `${didWebToUrl(did).origin}/.well-known/did.json` : `${plcUrl}/${did}`
}

/** Returns the origin that a DID document gives for this kind of service. A PDS ignores any path. */
function findServiceOrigin(document: JsonObject, did: string): string | undefined {
  const services = [document.service].flat().filter(isObject)
  const service = services.find(({ id }) => id === SERVICE_ID || id === did + SERVICE_ID)
  const endpoint = service?.serviceEndpoint
  return typeof endpoint === 'string' && URL.canParse(endpoint)
    ? new URL(endpoint).origin
    : undefined
}
