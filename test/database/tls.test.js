import { sql } from 'kysely'
import t from 'tap'
import { parseDatabaseUrl } from '#src/config/parsers.js'
import { openDatabase } from '#src/database/open.js'
import { certificate } from '../helpers/certificate.js'
import { query } from '../helpers/databases.js'
import { needsPgBouncer, startPgBouncer } from '../helpers/pgbouncer.js'
import { needsPostgresServer, startPostgres } from '../helpers/postgres.js'
import { postgresUrl, scratchFolder } from '../helpers/stores.js'

/** Ways to ask for TLS with a checked certificate. */
const VERIFIED = `ssl ssl=true ssl=1 ssl=require ssl=yes SSL=TRUE tls=true requiressl=1 useSSL=true
  encrypt=true sslmode=require sslmode=prefer sslmode=allow sslmode=verify-ca sslmode=verify-full
  sslmode=required sslmode=REQUIRE sslMode=require ssl_mode=require ssl-mode=REQUIRED
  sslaccept=strict ssl={"rejectUnauthorized":true} ssl[rejectUnauthorized]=false sslrootcert=system
  sslmode=disable&ssl=true ssl=false&sslmode=require sslmode=disable&sslrootcert=system
  channel_binding=require gssencmode=require sslcertmode=require ssl_min_protocol_version=TLSv1.3
  a=b,sslmode=require sslmode%3Drequire
  a=b?sslmode=require a=b&amp;sslmode=require a=b;sslmode=require a=b#c&sslmode=require`.split(
  /\s+/,
)

/** Ways to ask for TLS with any certificate. */
const UNVERIFIED = `ssl=no-verify sslmode=no-verify sslmode=disable&ssl=no-verify
  uselibpqcompat=true&sslmode=require uselibpqcompat=true&sslmode=prefer
  sslmode=no-verify&channel_binding=require`.split(/\s+/)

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
    openDatabase(parseDatabaseUrl(`${url}&${parameters}`)).then(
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
  for (const parameters of [...UNVERIFIED, 'ssl=true', 'requiressl=1']) {
    t.match(await outcome(parameters), 'does not support SSL', parameters)
  }
})

/** Resolves to the TLS version that PostgreSQL reports, or to `plain`, or to why it did not open. */
async function findTransport(url) {
  let database
  try {
    database = await openDatabase(parseDatabaseUrl(url))
  } catch (error) {
    return error.message
  }
  const own = sql`select version from pg_stat_ssl where pid = pg_backend_pid()`
  const { rows } = await own.execute(database.read).finally(() => database.close())
  return rows[0].version ?? 'plain'
}

t.test('a PostgreSQL that takes both TLS and plain text', needsPostgresServer, async (t) => {
  const postgres = await startPostgres(t)
  const { url, cert, port } = postgres
  const byName = url.replace('127.0.0.1', 'localhost')

  await t.test('a URL that asks for TLS gets it, or does not open', async (t) => {
    for (const parameters of VERIFIED) {
      t.match(await findTransport(`${url}?${parameters}`), /self.signed certificate/, parameters)
    }
    for (const parameters of UNVERIFIED) {
      t.equal(await findTransport(`${url}?${parameters}`), 'TLSv1.3', parameters)
    }
    const off = ['', 'ssl=false', 'ssl=0', 'requiressl=0', `sslmode=disable&sslrootcert=${cert}`]
    for (const parameters of [
      ...off,
      'useSSL=false',
      'sslmode=disable&sslcrldir=/x',
      'sslcrldir=',
    ]) {
      t.equal(await findTransport(`${url}?${parameters}`), 'plain', parameters)
    }
  })

  await t.test('the certificate is checked as the URL says', async (t) => {
    for (const [target, expected] of [
      [`${byName}?sslrootcert=${cert}`, 'TLSv1.3'],
      [`${byName}?sslrootcert=${cert}&ssl_max_protocol_version=TLSv1.2`, 'TLSv1.2'],
      [`${url}?sslrootcert=${cert}&sslmode=require`, 'does not match'],
      [`${url}?sslrootcert=${cert}&sslmode=verify-ca`, 'TLSv1.3'],
      [`${url}?sslrootcert=${cert}&host=db.test&hostaddr=127.0.0.1`, 'TLSv1.3'],
      [`${byName}?sslrootcert=${cert}&host=other.test&hostaddr=127.0.0.1`, 'does not match'],
      [`${byName}?sslrootcert=${cert}&sslcrl=${cert}`, 'PEM format'],
    ]) {
      t.match(await findTransport(target), expected, target.replaceAll(cert, 'ca.pem'))
    }
  })

  await t.test("sslrootcert=system trusts the system's certificates", async (t) => {
    const { SSL_CERT_FILE = '' } = process.env
    process.env.SSL_CERT_FILE = cert
    t.teardown(() => Object.assign(process.env, { SSL_CERT_FILE }))
    t.equal(await findTransport(`${byName}?sslmode=verify-full&sslrootcert=system`), 'TLSv1.3')
    t.match(await findTransport(`${url}?sslmode=verify-ca&sslrootcert=system`), 'does not match')
  })

  await t.test('a password may be pasted as it is', async (t) => {
    await query(url, 'create role pasted login superuser')
    const at = `@127.0.0.1:${port}/postgres?sslmode=no-verify&channel_binding=require`
    for (const password of ['ab/cd+ef=', '12/x', '#a?b', 'p@ss/w:rd', '50% off/', 'a?b=c']) {
      await query(url, `alter role pasted password '${password}'`)
      for (const written of [password, encodeURIComponent(password)]) {
        t.equal(await findTransport(`postgres://pasted:${written}${at}`), 'TLSv1.3', written)
      }
    }
    t.match(await findTransport(`postgres://pasted:wrong/one${at}`), /user and password/)
  })

  await t.test('with connect_timeout, the start waits for a server that is stopped', async (t) => {
    await postgres.stop()
    t.match(await findTransport(url), /ECONNREFUSED.+connect_timeout/)
    const [transport] = await Promise.all([
      findTransport(`${url}?connect_timeout=30`),
      postgres.start(),
    ])
    t.equal(transport, 'plain')
  })
})
