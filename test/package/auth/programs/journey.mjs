// Sends two guards the tokens that reach each part that loads late or depends on the runtime, and
// prints the outcomes. It has no top-level await, so that it can be bundled as CommonJS.
import { hash } from 'node:crypto'
import plugin from 'coves-auth'
import { createAuth, createServiceToken } from 'coves-auth/core'
import { protect as protectExpress } from 'coves-auth/express'
import { protect as protectHono } from 'coves-auth/hono'
import { redisStore } from 'coves-auth/redis'
import { Key, Site, startTestNetwork } from 'coves-auth/testing'
import { protect as protectXrpc } from 'coves-auth/xrpc-server'

const did = 'did:web:a.test'
const lxm = 'com.example.ping'
const url = `https://a.test/xrpc/${lxm}`
const warnings = []
process.on('warning', ({ message }) => warnings.push(message))

async function main() {
  const network = await startTestNetwork()
  const [guard] = [1, 2].map(() => createAuth({ did, plcUrl: network.plcUrl }))
  const send = (headers) =>
    guard.verify(new Request(url, { method: 'POST', headers }), { ip: '127.0.0.1' })
  const summarize = (result) => result.auth?.kind ?? result.reason
  const judge = async (token) => summarize(await send({ authorization: `Bearer ${token}` }))

  const [alice, bob, carol] = ['alice', 'bob', 'carol'].map((name) => network.user(name))
  bob.key = new Key('ES256')
  const [good, other] = [1, 2].map(() => alice.serviceToken({ aud: did, lxm }))
  // A test user's private key is the hash of their DID.
  const key = hash('sha256', alice.did, 'hex')

  const holder = new Key()
  const bound = alice.oauthToken({ cnf: { jkt: holder.thumbprint } })
  const prove = (nonce) =>
    send({
      authorization: `DPoP ${bound}`,
      dpop: holder.proof(bound, { htm: 'POST', htu: url, nonce }),
    })
  const firstProof = await prove()

  // Carol's PDS is on this machine, where no token may lead the guard.
  const local = await new Site().listen()
  carol.pds = { url: `https://127.0.0.1:${local.port}`, sessions: new Map() }

  const outcomes = {
    es256k: await judge(good),
    es256: await judge(bob.serviceToken({ aud: did, lxm })),
    forged: await judge(other.replace(/[^.]+$/, good.split('.')[2])),
    replayed: await judge(good),
    ownToken: await judge(createServiceToken({ iss: alice.did, aud: did, lxm, key })),
    rpcScope: await judge(alice.oauthToken({ scope: `atproto rpc:${lxm}?aud=*` })),
    otherScope: await judge(alice.oauthToken({ scope: 'atproto rpc:com.example.other?aud=*' })),
    session: await judge(alice.sessionToken()),
    firstProof: summarize(firstProof),
    secondProof: summarize(await prove(firstProof.headers['dpop-nonce'])),
    privateAddress: await judge(carol.sessionToken()),
    privateConnections: local.connections,
  }
  const others = [plugin, redisStore, protectExpress, protectHono, protectXrpc]
  outcomes.hasOtherEntries = others.every((value) => typeof value === 'function')
  await Promise.all([guard.close(), network.close(), local.close()])
  console.log(JSON.stringify({ outcomes, warnings }))
}

main()
