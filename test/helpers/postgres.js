import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, chownSync, existsSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { certificate } from './certificate.js'
import { needsPostgres } from './databases.js'
import { eventually, freePort } from './loopback.js'
import { scratchFolder } from './stores.js'

// Debian keeps the server's programs off the path, in a folder for each version.
const DEBIAN = '/usr/lib/postgresql'
const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN) : []
const env = {
  PATH: [process.env.PATH, ...versions.map((name) => `${DEBIAN}/${name}/bin`)].join(':'),
}

export const needsPostgresServer = {
  skip: needsPostgres.skip || (spawnSync('initdb', ['-V'], { env }).error && 'install postgresql'),
}

/**
 * A PostgreSQL of the test's own, which takes connections with and without TLS. Its certificate is
 * self-signed, for the names localhost and db.test. The user `coves` needs no password, and others do.
 */
export async function startPostgres(t) {
  const folder = scratchFolder(t)
  const { cert, key } = certificate(folder, { name: 'DNS:localhost,DNS:db.test' })
  chmodSync(key, 0o600)
  // PostgreSQL refuses to run as root.
  const owner = process.getuid() === 0 ? { uid: 65_534, gid: 65_534 } : {}
  if (owner.uid) for (const path of [folder, key]) chownSync(path, owner.uid, owner.gid)
  const options = { env, cwd: folder, ...owner }
  execFileSync('initdb', '-D data -U coves -A trust -E UTF8 --no-sync'.split(' '), options)
  const rules = ['host all coves 127.0.0.1/32 trust', 'host all all 127.0.0.1/32 scram-sha-256']
  writeFileSync(join(folder, 'data/pg_hba.conf'), rules.join('\n'))

  const port = await freePort()
  const settings = {
    port,
    listen_addresses: '127.0.0.1',
    unix_socket_directories: '',
    fsync: 'off',
    ssl: 'on',
    ssl_cert_file: cert,
    ssl_key_file: key,
  }
  const flags = Object.entries(settings).map(([name, value]) => `--${name}=${value}`)
  const postgres = { port, cert, url: `postgres://coves@127.0.0.1:${port}/postgres` }
  postgres.start = async () => {
    const child = spawn('postgres', ['-D', 'data', ...flags], options)
    const closed = once(child, 'close')
    postgres.stop = () => child.kill('SIGINT') && closed
    let log = ''
    child.stderr.on('data', (text) => {
      log += text
    })
    await eventually(() => {
      if (child.exitCode !== null) throw new Error(log)
      return log.includes('ready to accept connections')
    }, 30_000)
  }
  t.teardown(() => postgres.stop())
  await postgres.start()
  return postgres
}
