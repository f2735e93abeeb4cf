import { build } from '../helpers/build.js'
import t from '../helpers/tap.js'

t.test('a trusted hop is trusted however its address is written', async (t) => {
  const TRUST_PROXY = '127.0.0.1, 10.0.0.0/24, fd00::/64, ::ffff:10.1.0.0/112'
  const { server } = await build(t, { TRUST_PROXY })
  async function findClient(hop) {
    await server.send('/health/live', { headers: { 'x-forwarded-for': `192.0.2.1, ${hop}` } })
    return server.logs.at(-1).ip
  }
  const trusted = `10.0.0.7 10.0.0.7:4001 ::ffff:10.0.0.7 ::ffff:10.0.0.7:4001 [::ffff:10.0.0.7]:4001
    fd00::7 [fd00::7] [fd00::7]:4001 fd00::7:40001 10.1.2.3:4001`
  for (const hop of trusted.split(/\s+/)) t.equal(await findClient(hop), '192.0.2.1', hop)
  const untrusted = '10.0.1.7:4001 10.2.0.1 [fd01::7]:4001 10.0.0.7.test:4001 10.0.0.7:x unknown'
  for (const hop of untrusted.split(' ')) t.equal(await findClient(hop), hop)
})

t.test('clients behind a hop that has a port get limits of their own', async (t) => {
  const { server } = await build(t, { TRUST_PROXY: '127.0.0.1,10.0.0.7', RATE_LIMIT_READS: '1' })
  const list = (client) =>
    server.outcome('list', undefined, {}, { 'x-forwarded-for': `${client}, 10.0.0.7:4001` })
  t.equal(await list('192.0.2.1:50001'), 'ok')
  t.equal(await list('192.0.2.2:50001'), 'ok')
  t.equal(await list('192.0.2.1:50002'), 'rate_limit_reads')
})

t.test('KEEP_ALIVE_TIMEOUT_MS is how long an idle connection stays open', async (t) => {
  for (const [KEEP_ALIVE_TIMEOUT_MS, announced] of [
    ['', 'timeout=72'],
    ['620000', 'timeout=620'],
  ]) {
    const { server } = await build(t, { KEEP_ALIVE_TIMEOUT_MS })
    t.equal((await server.send('/health')).headers['keep-alive'], announced)
  }
})
