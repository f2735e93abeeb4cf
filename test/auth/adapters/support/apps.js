// The same routes in each framework. Each function takes the guard's options and a list of
// `{ verb, nsid, config }`, and resolves to a listening server whose routes answer with the caller.
import { once } from 'node:events'
import { createAdaptorServer } from '@hono/node-server'
import plugin from 'coves-appview/auth'
import { createAuth } from 'coves-appview/auth/core'
import { protect as protectExpress } from 'coves-appview/auth/express'
import { protect as protectHono } from 'coves-appview/auth/hono'
import { protect as protectXrpc } from 'coves-appview/auth/xrpc-server'
import Fastify from 'fastify'
import { Hono } from 'hono'
import { Client } from '../../../helpers/client.js'

export function startGuard(t, options) {
  const guard = createAuth(options)
  t.teardown(() => guard.close())
  return guard
}

/** Starts an Express app or a Node server, and resolves to a client of it. */
export async function listen(t, app) {
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return new Client(t, `http://127.0.0.1:${server.address().port}`)
}

const describe = (did, auth) => ({ did: did ?? null, kind: auth?.kind ?? null })

export async function startFastify(t, options, routes) {
  const app = Fastify()
  t.teardown(() => app.close())
  await app.register(plugin, options)
  for (const { verb, nsid, config } of routes) {
    app[verb](`/xrpc/${nsid}`, { config: { auth: 'required', ...config } }, async (request) =>
      describe(request.userDid, request.auth),
    )
  }
  return new Client(t, await app.listen({ host: '127.0.0.1', port: 0 }))
}

export const withExpress = (express) => (t, options, routes) => {
  const [app, guard] = [express(), startGuard(t, options)]
  for (const { verb, nsid, config } of routes) {
    app[verb](`/xrpc/${nsid}`, protectExpress(guard, config), (request, response) => {
      response.json(describe(request.userDid, request.auth))
    })
  }
  return listen(t, app)
}

export function startHono(t, options, routes) {
  const [app, guard] = [new Hono(), startGuard(t, options)]
  for (const { verb, nsid, config } of routes) {
    // A Response of the handler's own, which `c.header` reaches only after the handler has run.
    app[verb](`/xrpc/${nsid}`, protectHono(guard, config), (c) =>
      Response.json(describe(c.var.userDid, c.var.auth)),
    )
  }
  return listen(t, createAdaptorServer(app))
}

export const withXrpcServer = (createServer) => (t, options, routes) => {
  const [server, guard] = [createServer(), startGuard(t, options)]
  const encoding = 'application/json'
  for (const { verb, nsid, config } of routes) {
    const main = { type: verb === 'get' ? 'query' : 'procedure', output: { encoding } }
    server.addLexicon({ lexicon: 1, id: nsid, defs: { main } })
    server.method(nsid, {
      auth: protectXrpc(guard, config),
      handler: ({ auth }) => ({
        encoding,
        body: describe(auth.credentials?.did, auth.credentials),
      }),
    })
  }
  return listen(t, server.router)
}
