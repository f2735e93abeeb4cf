import { buildApp, loadConfig } from 'coves-appview'
import { Client } from './client.js'
import { recordCodes } from './codes.js'
import { Network } from './network.js'
import { databaseUrl, TEST_REDIS_URL } from './stores.js'

export const PUBLIC_URL = 'https://api.coves.test'

/** Settings for a server with empty stores, whose only way out is to the loopback network. */
export async function settings(t, network, env = {}) {
  return {
    HOST: '127.0.0.1',
    PORT: '0',
    APPVIEW_PUBLIC_URL: PUBLIC_URL,
    INSTANCE_DID: network.audience,
    INSTANCE_DOMAIN: 'coves.test',
    DATABASE_URL: env.DATABASE_URL ?? (await databaseUrl(t)),
    REDIS_URL: TEST_REDIS_URL ?? '',
    PLC_DIRECTORY_URL: network.plc.url,
    AUTH_ALLOW_PRIVATE_NETWORK: 'true',
    RATE_LIMIT_WRITES: '100000',
    RATE_LIMIT_CREATES: '100000',
    RATE_LIMIT_AUTH_FAILURES: '100000',
    // A test shares the server's event loop, and may stall it.
    OVERLOAD_DELAY_MS: '0',
    ...env,
  }
}

/** A client that can also say why a call was refused, from the server's log. */
class Server extends Client {
  async send(...request) {
    const answer = await super.send(...request)
    recordCodes(answer.body)
    return answer
  }

  /** `ok`, or else the reason code, or else the error's name. */
  reasonOf({ status, headers, body }) {
    if (status === 200) return 'ok'
    const line = this.logs.findLast(({ reqId }) => reqId === headers['x-request-id'])
    return line?.reason ?? body.error
  }

  async outcome(...call) {
    return this.reasonOf(await this.call(...call))
  }
}

/**
 * Starts the server in this process, on a real port, and closes it with the test.
 * `env` may be a function of the network. `extend` gets the app before it listens.
 */
export async function build(t, env = {}, { network, fetch, extend } = {}) {
  network ??= await new Network().start(t)
  env = await settings(t, network, typeof env === 'function' ? env(network) : env)
  const logs = []
  const logStream = {
    write(line) {
      logs.push(JSON.parse(line))
      recordCodes(logs.at(-1))
    },
  }
  const app = await buildApp(loadConfig(env), { fetch, logStream })
  t.teardown(() => app.close())
  await extend?.(app)
  const server = new Server(t, await app.listen({ host: '127.0.0.1', port: 0 }))
  server.logs = logs
  return { server, network, alice: network.user(), bob: network.user(), app, env }
}
