import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { Site as BareSite } from 'coves-appview/testing'

/** A handler that answers with this status and JSON body. */
export function status(code, body = {}) {
  return (_request, response) => {
    response.statusCode = code
    return body
  }
}

export const queryOf = ({ url }) => new URL(url, 'http://localhost').searchParams

/** Gives a kind of server `start(t)`, which listens until the test ends. */
export const forTests = (Server) =>
  class extends Server {
    start(t) {
      t.teardown(() => this.close())
      return this.listen()
    }
  }

export const Site = forTests(BareSite)

export const hang = () => undefined

/** Below the ephemeral range, where any new socket could take the port before it is used. */
export async function freePort(triesLeft = 20) {
  const port = randomInt(12_000, 32_000)
  const server = createServer()
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening')
  } catch (error) {
    if (triesLeft === 0) throw error
    return freePort(triesLeft - 1)
  }
  await once(server.close(), 'close')
  return port
}

/** Polls until `check` returns something truthy. It keeps real time under a fake clock. */
export async function eventually(check, ms = 10_000) {
  const deadline = performance.now() + ms
  for (;;) {
    const result = await check()
    if (result) return result
    if (performance.now() > deadline) throw new Error(`not within ${ms} ms: ${check}`)
    await sleep(20)
  }
}
