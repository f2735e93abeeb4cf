// `protect` in each framework, beside the guard that is usual there.
import { Network } from '../helpers/network.js'
import { race, times } from './race.js'
import { printTable, scoped, startServer, withRig } from './rig.js'
import * as work from './workloads.js'

const USERS = 1024
// Hono's `jwk` refuses the usual `typ` of an access token, `at+jwt`.
const REUSED = ['A reused OAuth token', (users) => work.reusedOAuthTokens(users, { typ: 'JWT' })]
const NEW = ['A new ES256K service token', work.freshServiceTokens]
const CONTESTS = [
  ['express', 'Express', '`express-oauth2-jwt-bearer`', ...REUSED],
  ['hono', 'Hono', "Hono's `jwk`", ...REUSED],
  ['xrpc-server', 'xrpc-server', 'its own `verifyJwt`', ...NEW],
]

await withRig(async (t) => {
  const network = await new Network().start(t)
  const users = work.population(network, USERS)
  const rows = []
  for (const [FRAMEWORK, framework, peer, title, createWorkload] of CONTESTS) {
    await scoped(async (t) => {
      const entrants = []
      for (const GUARD of ['ours', 'peer']) {
        const env = { ...work.settings(network), FRAMEWORK, GUARD, ISSUER: network.pds.url }
        const server = await startServer(t, 'framework-server.js', env)
        entrants.push({ server, workload: createWorkload(users) })
      }
      const [ours, theirs] = await race(entrants)
      rows.push([framework, title, ours, peer, theirs, times(ours / theirs)])
    })
  }
  printTable(['framework', 'work', '`protect`, req/s', 'peer', 'its req/s', 'ratio'], rows)
})
