import t from 'tap'
import { databaseUrl } from '#src/config/parsers.js'
import { openDatabase } from '#src/database/open.js'
import { certificate } from '../helpers/certificate.js'
import { needsPgBouncer, startPgBouncer } from '../helpers/pgbouncer.js'
import { postgresUrl, scratchFolder } from '../helpers/stores.js'

/** PgBouncer ends the TLS, since the test database may have none. */
async function start(t, sslmode, traits) {
  const folder = scratchFolder(t)
  const { cert, key } = certificate(folder, traits)
  const settings = {
    client_tls_sslmode: sslmode,
    client_tls_cert_file: cert,
    client_tls_key_file: key,
    client_tls_ca_file: cert,
  }
  const url = (await startPgBouncer(t, settings, folder))(await postgresUrl(t))
  const outcome = (parameters) =>
    openDatabase(databaseUrl(`${url}&${parameters}`)).then(
      (database) => database.close().then(() => 'ok'),
      ({ message }) => message,
    )
  return { outcome, cert, key }
}

t.test('a self-signed certificate', needsPgBouncer, async (t) => {
  const { outcome, cert } = await start(t, 'require')
  t.match(await outcome(''), 'sslmode=verify-full')
  t.match(await outcome('sslmode=verify-full'), /sslrootcert=.+uselibpqcompat=true&sslmode=require/)
  t.match(await outcome(`sslrootcert=${cert}.gone`), /ENOENT.+sslrootcert/)
  t.equal(await outcome(`sslmode=verify-full&sslrootcert=${cert}`), 'ok')
  t.equal(await outcome('uselibpqcompat=true&sslmode=require'), 'ok')
})

t.test('a certificate that has expired', needsPgBouncer, async (t) => {
  const { outcome, cert } = await start(t, 'require', { days: -1 })
  const cure = 'uselibpqcompat=true&sslmode=require'
  t.match(await outcome(`sslrootcert=${cert}`), new RegExp(`Renew.+${cure}`))
  t.equal(await outcome(cure), 'ok')
})

t.test('a certificate for another name', needsPgBouncer, async (t) => {
  const { outcome, cert } = await start(t, 'require', { name: 'DNS:db.test' })
  const cure = 'uselibpqcompat=true&sslmode=verify-ca'
  t.match(await outcome(`sslmode=verify-full&sslrootcert=${cert}`), cure)
  t.equal(await outcome(`${cure}&sslrootcert=${cert}`), 'ok')
})

t.test("a server that wants the client's certificate", needsPgBouncer, async (t) => {
  const { outcome, cert, key } = await start(t, 'verify-full')
  t.match(await outcome(`sslrootcert=${cert}`), /sslcert=.+sslkey=/)
  t.equal(await outcome(`sslrootcert=${cert}&sslcert=${cert}&sslkey=${key}`), 'ok')
})

t.test('a server with no TLS', needsPgBouncer, async (t) => {
  const { outcome } = await start(t, 'disable')
  t.match(await outcome('sslmode=verify-full'), 'sslmode=disable')
  t.equal(await outcome('sslmode=disable'), 'ok')
})
