// A probe is a test request that the `doctor` command sends to a URL. The answer shows whether the
// URL leads to a server of this deployment, and how proxies changed the request on the way. A probe
// must carry a key that is derived from a secret in the database, so only someone who can read the
// database gets that answer.
import { createHash } from 'node:crypto'
import type { FastifyRequest } from 'fastify'
import type { Config } from './config.js'
import type { Database } from './database/database.js'

/**
 * The path to which the `doctor` command sends its test request. It is under `/xrpc`, because any
 * proxy in front of the server must already forward those paths.
 */
export const PROBE_PATH = '/xrpc/_health'

/**
 * The fake client address that the `doctor` command puts in the `X-Forwarded-For` header of its
 * test request. RFC 5737 reserves this address for examples, so no real client has it.
 */
const CLAIMED_ADDRESS = '192.0.2.255'

/**
 * The headers of the `doctor` command's test request. The server reports whether they arrived
 * unchanged, which shows what the proxies in between do to them.
 */
export const PROBE_HEADERS = { authorization: 'Probe', 'x-forwarded-for': CLAIMED_ADDRESS }

/**
 * The server's answer to a probe, which is a test request from the `doctor` command. A probe with a
 * wrong key gets `false` instead of this report.
 */
export interface ProbeReport {
  publicUrl: string
  instanceDid: string
  sawAuthorization: boolean
  /** Whether a proxy appended to the request's `X-Forwarded-For` header, or replaced it. */
  wasForwarded: boolean
  /** Whether the server treated the machine that connected to it as a trusted proxy. */
  trustsPeer: boolean
  /**
   * Whether the server believed the fake client address that the `doctor` command put in the
   * `X-Forwarded-For` header of its test request.
   */
  acceptsClaimedAddress: boolean
}

/**
 * Returns the key that authorizes the `doctor` command's test requests. The key is derived from a
 * secret that the server stores at its first start. Before that start, this returns undefined.
 */
export async function deriveProbeKeyFromStoredSecret(
  database: Database,
): Promise<string | undefined> {
  const secret = await database.read
    .selectFrom('server_settings')
    .select('value')
    .where('name', '=', 'image_link_secret')
    .executeTakeFirst()
  return secret && createHash('sha256').update(`probe ${secret.value}`).digest('base64url')
}

/**
 * Builds the answer to a test request from the `doctor` command. The answer says which server this
 * is, and what proxies did to the request's headers.
 */
export function buildProxyDiagnosticsReport(request: FastifyRequest, config: Config): ProbeReport {
  const forwardedFor = request.headers['x-forwarded-for']
  return {
    publicUrl: config.publicUrl,
    instanceDid: config.instanceDid,
    sawAuthorization: request.headers.authorization === PROBE_HEADERS.authorization,
    wasForwarded: forwardedFor !== undefined && forwardedFor !== CLAIMED_ADDRESS,
    trustsPeer: (request.ips?.length ?? 1) > 1,
    acceptsClaimedAddress: request.ip === CLAIMED_ADDRESS,
  }
}
