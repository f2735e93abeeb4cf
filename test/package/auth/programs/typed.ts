// Uses every entry and its types. It is compiled under each module resolution, and then run.
import plugin from 'coves-auth'
import { type Auth, callerOf, createAuth } from 'coves-auth/core'
import { protect as protectExpress } from 'coves-auth/express'
import { protect as protectHono } from 'coves-auth/hono'
import { redisStore } from 'coves-auth/redis'
import { Key, startTestNetwork } from 'coves-auth/testing'
import { protect as protectXrpc } from 'coves-auth/xrpc-server'
import express from 'express'
import Fastify from 'fastify'
import { Hono } from 'hono'

const did = 'did:web:a.test'

async function main(): Promise<void> {
  const network = await startTestNetwork()
  const options = { did, plcUrl: network.plcUrl, failureLimit: 0 }
  const guard = createAuth(options)
  const headers = { authorization: `Bearer ${network.user('alice').oauthToken()}` }

  const fastify = Fastify()
  await fastify.register(plugin, options)
  fastify.get('/', { config: { auth: 'required' } }, async (request) => callerOf(request).kind)

  express().get('/:id', protectExpress(guard), (request, response) => {
    const id: string = request.params.id
    const caller: Auth = callerOf(request)
    // @ts-expect-error Express cannot know that this route has a caller.
    const userDid: string = request.userDid
    response.json([id, caller.did, userDid])
  })

  const isOwner = (auth: Auth, request: express.Request) => auth.did === request.params.did
  express().delete('/:did', protectExpress(guard, { allow: isOwner }))

  const hono = new Hono()
    .get('/', protectHono(guard), (c) => c.text(c.var.auth.kind))
    .get(
      '/open',
      protectHono(guard, { allow: (_auth, request) => request.headers.has('x-a') }),
      (c) => c.text(c.var.userDid),
    )
  // @ts-expect-error An optional route may have no caller.
  new Hono().get('/', protectHono(guard, { auth: 'optional' }), (c) => c.text(c.var.auth.kind))

  const verdict = await protectXrpc(guard)({ req: { method: 'GET', url: '/', headers } })
  const key: Key = new Key()
  console.log(
    (await fastify.inject({ url: '/', headers })).body,
    await (await hono.request('/', { headers })).text(),
    verdict.credentials.kind,
    key.alg,
    typeof redisStore,
  )
  await Promise.all([fastify.close(), guard.close(), network.close()])
}

export function misuse(): void {
  // @ts-expect-error There is no such kind.
  createAuth({ did, credentials: ['password'] })
}

main()
