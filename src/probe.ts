// The probe by which `doctor` finds out whether a URL leads to a server of this deployment, and
// what the proxies on the way do to a request. Both ends derive its key from a secret in the
// database, so only someone who can read the database learns anything from it.
import { createHash } from 'node:crypto'
import type { FastifyRequest } from 'fastify'
import type { Config } from './config.js'
import type { Database } from './database/database.js'

/** The path that answers a probe. It is under `/xrpc`, which any proxy must pass on. */
export const PROBE_PATH = '/xrpc/_health'

/** The address that a probe falsely claims to come from. RFC 5737 reserves it for examples. */
const CLAIMED_ADDRESS = '192.0.2.255'

/** The headers that a probe is sent with, so that the server can say what became of them. */
export const PROBE_HEADERS = { authorization: 'Probe', 'x-forwarded-for': CLAIMED_ADDRESS }

/** What a server says to a probe with the right key. To any other it says `false`. */
export interface ProbeReport {
  publicUrl: string
  instanceDid: string
  sawAuthorization: boolean
  /** Whether a proxy added to `X-Forwarded-For`, or replaced it. */
  wasForwarded: boolean
  /** Whether the server took the other end of the connection for one of its proxies. */
  trustsPeer: boolean
  /** Whether the server took the address that the probe falsely claimed for the client's. */
  acceptsClaimedAddress: boolean
}

/** Returns the key of this database's probes, or undefined if no server has started on it yet. */
export async function readProbeKey(database: Database): Promise<string | undefined> {
  const secret = await database.read
    .selectFrom('server_settings')
    .select('value')
    .where('name', '=', 'image_link_secret')
    .executeTakeFirst()
  return secret && createHash('sha256').update(`probe ${secret.value}`).digest('base64url')
}

/** Describes this server, and how a probe arrived at it. */
export function createProbeReport(request: FastifyRequest, config: Config): ProbeReport {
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
