import { times } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { sized } from '../helpers/size.js'
import t from '../helpers/tap.js'

const READS = { get: { community: 'gaming' }, list: {}, search: { q: 'gaming' } }
const viewOf = (body) => body.communities?.find(({ name }) => name === 'gaming') ?? body

async function start(t) {
  const built = await build(t, { RATE_LIMIT_READS: '0' })
  await built.server.ok('create', built.alice, { name: 'gaming', description: 'é'.repeat(300) })
  return built
}

t.test('an ETag holds until the answer changes, for each viewer', async (t) => {
  const { server, network, alice, bob } = await start(t)
  for (const [method, input] of Object.entries(READS)) {
    const read = (caller, etag) =>
      server.call(method, caller, input, etag && { 'if-none-match': etag })
    const tagOf = async (caller) => (await read(caller)).headers.etag
    const [first, second] = [network.user(), network.user()]
    for (const user of [first, second]) await server.ok('subscribe', user, READS.get)

    const callers = [undefined, bob, first, second]
    const tags = await Promise.all(callers.map(tagOf))
    t.equal(new Set(tags).size, 4, `${method}: other answers have other tags`)
    await server.ok('create', alice, { name: `unrelated-${method}`, visibility: 'unlisted' })
    for (const [index, caller] of callers.entries()) {
      const { status, headers, body } = await read(caller, `"other", ${tags[index]}`)
      t.strictSame([status, headers.etag, body.length], [304, tags[index], 0])
      t.equal(headers['cache-control'], caller ? 'private, no-cache' : 'no-cache')
      t.match(headers.vary, 'Authorization')
    }
    await server.ok('unsubscribe', first, READS.get)
    for (const [index, caller] of callers.entries())
      t.has(await read(caller, tags[index]), { status: 200 })
  }
})

t.test('a tag does not open what has become private', async (t) => {
  const { server, alice } = await start(t)
  await server.ok('get', undefined, READS.get)
  await server.ok('update', alice, { ...READS.get, visibility: 'private' })
  t.has(await server.call('get', undefined, READS.get, { 'if-none-match': '*' }), { status: 404 })
})

t.test('JSON is compressed for a client that asks', async (t) => {
  const { server, bob } = await start(t)
  await server.ok('subscribe', bob, READS.get)
  const encodings = {
    gzip: 'gzip',
    br: 'br',
    'br;q=0.1, gzip': 'gzip',
    'gzip;q=0': undefined,
    zstd: undefined,
  }
  for (const [method, input] of Object.entries(READS)) {
    for (const caller of [undefined, bob]) {
      const plain = await server.call(method, caller, input)
      for (const [accepted, used] of Object.entries(encodings)) {
        const { headers, body } = await server.call(method, caller, input, {
          'accept-encoding': accepted,
        })
        t.strictSame(
          [headers['content-encoding'], body],
          [used, plain.body],
          `${method}, ${accepted}`,
        )
      }
    }
  }
})

t.test(
  'under load, a read on any replica sees every answered write, and only its own',
  async (t) => {
    const { server, network, env, alice } = await start(t)
    const servers = [server, (await build(t, env, { network })).server]
    const faults = []
    let isDone = false

    async function subscriber(index) {
      const user = network.user()
      const token = user.oauth()
      for (let step = 0; step < sized(4, 12); step++) {
        const [writer, reader] = (index + step) % 3 ? servers : servers.toReversed()
        const { uri } = await writer.ok(step % 2 ? 'unsubscribe' : 'subscribe', token, READS.get)
        for (const [method, input] of Object.entries(READS)) {
          const { viewer, subscriberCount } = viewOf(await reader.ok(method, token, input))
          const isRight = viewer.subscriptionUri === uri && (!uri || subscriberCount > 0)
          if (!isRight) faults.push(`${method} showed ${JSON.stringify(viewer)} to ${user.did}`)
        }
      }
    }

    async function owner() {
      const token = alice.oauth()
      await server.ok('create', token, { name: 'secret' })
      for (let step = 0; step < 500 && !isDone; step++) {
        const visibility = step % 2 ? 'public' : 'private'
        const description = `version ${step}`
        await servers[0].ok('update', token, { community: 'secret', visibility, description })
        const own = await servers[1].ok('get', token, { community: 'secret' })
        if (own.description !== description) faults.push(`the creator read ${own.description}`)
        await servers[1].ok('list', token, { visibility: 'private' })
        for (const [method, input] of [
          ['get', { community: 'secret' }],
          ['list', {}],
          ['search', { q: 'secret' }],
        ]) {
          const { body } = await servers[1].call(method, undefined, input)
          const shown = JSON.stringify(body).match(/version \d+/)?.[0]
          if (shown !== (step % 2 ? description : undefined))
            faults.push(`${method} showed ${shown} at ${step}`)
        }
      }
    }

    async function stranger(index) {
      const token = index % 2 ? network.user().oauth() : undefined
      for (let step = 0; step < 2000 && !isDone; step++) {
        const [method, input] = [
          ['get', { community: 'secret' }],
          ['list', {}],
          ['list', { visibility: 'private' }],
        ][step % 3]
        const text = JSON.stringify((await servers[index % 2].call(method, token, input)).body)
        if (/"private"|subscriptionUri/.test(text) || (!token && text.includes('viewer')))
          faults.push(text)
      }
    }

    const background = Promise.all([owner(), times(4, stranger)])
    await times(sized(6, 12), subscriber)
    isDone = true
    await background
    t.strictSame(faults, [])
    t.has(await servers[1].ok('get', undefined, READS.get), { subscriberCount: 0 })
  },
)
