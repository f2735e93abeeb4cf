import { build } from './build.js'
import { postgresUrl } from './stores.js'

/** Two servers on one PostgreSQL database. They use Redis only if `env` names it. */
export async function replicas(t, env) {
  const first = await build(t, { DATABASE_URL: await postgresUrl(t), REDIS_URL: '', ...env })
  const second = await build(t, first.env, { network: first.network })
  return { ...first, a: first.server, b: second.server }
}

/** Makes `count` calls at once, in turn to each server. */
export function race(count, servers, call) {
  return Promise.all(
    Array.from({ length: count }, (_, index) => call(servers[index % servers.length], index)),
  )
}
