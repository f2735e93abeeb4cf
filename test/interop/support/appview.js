import { randomBytes } from 'node:crypto'
import { CommunityStore } from '../../../dist/src/communities/store.js'
import { loadConfig } from '../../../dist/src/config.js'
import { build, settings } from '../../helpers/build.js'
import { nsidOf } from '../../helpers/client.js'
import { freePort } from '../../helpers/loopback.js'
import { spawnServer } from '../../helpers/process.js'
import { FaultProxy } from './fault-proxy.js'

export const newKey = () => randomBytes(32).toString('base64')

/** The server as its own process, at a did:web that the reference PDS can resolve. */
export async function startAppView(t, reference, extra) {
  const port = await freePort()
  const did = `did:web:localhost%3A${port}`
  const env = await settings(
    t,
    { audience: did, plc: { url: reference.plcUrl } },
    { PORT: String(port), APPVIEW_PUBLIC_URL: `http://localhost:${port}`, ...extra },
  )
  const run = await spawnServer(t, env)
  const serviceToken = async ({ agent }, name, aud = did) =>
    (await agent.com.atproto.server.getServiceAuth({ aud, lxm: nsidOf(name) })).data.token
  return { server: run.server, run, env, did, serviceToken }
}

export function pdsSettings(reference, url = reference.url) {
  return { PDS_URL: url, PDS_ADMIN_PASSWORD: reference.adminPassword, ENCRYPTION_KEY: newKey() }
}

/**
 * A server that keeps its communities on the reference PDS, behind a fault proxy. Its callers
 * live on the mock network, out of the faults' way. `replica` starts another on its database.
 */
export async function startHost(t, reference, extra) {
  const proxy = await new FaultProxy().start(t, reference.url)
  const first = await build(t, { ...pdsSettings(reference, proxy.url), ...extra })
  const { env, network } = first
  const replica = async (changes) => (await build(t, { ...env, ...changes }, { network })).server
  return { ...first, proxy, replica }
}

/** Runs one of `doctor`'s checks on a host's database, with these changes to its settings. */
export function check(run, { app, env }, changes, onWarning = () => {}) {
  const { database, fetch } = app
  const config = loadConfig({ ...env, ...changes })
  const store = new CommunityStore(database, config.instanceDomain)
  return run({ config, database, store, fetch }, onWarning)
}
