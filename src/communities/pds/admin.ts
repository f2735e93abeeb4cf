import type { JsonObject } from '../../encoding/json.js'
import type { PdsClient } from './client.js'
import { PdsError, refusalIn } from './errors.js'

/** Calls a procedure as the PDS's administrator. */
export async function asAdmin(
  pds: PdsClient,
  adminPassword: string,
  nsid: string,
  input: object,
): Promise<JsonObject> {
  const authorization = `Basic ${Buffer.from(`admin:${adminPassword}`).toString('base64')}`
  try {
    return await pds.procedure(nsid, input, authorization)
  } catch (error) {
    throw refusalIn(error) ? new PdsError('the PDS refuses PDS_ADMIN_PASSWORD') : error
  }
}
