import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'
import { needsPostgres } from './databases.js'
import { eventually, freePort } from './loopback.js'
import { scratchFolder, TEST_DATABASE_URL } from './stores.js'

// Debian puts it in /usr/sbin, which only root has on the path.
const env = { PATH: `${process.env.PATH}:/usr/sbin` }

export const needsPgBouncer = {
  skip:
    needsPostgres.skip || (spawnSync('pgbouncer', ['-V'], { env }).error && 'install pgbouncer'),
}

/**
 * A PgBouncer of the test's own, in transaction mode, in front of TEST_DATABASE_URL.
 * Returns a function that turns a URL of that database into one that goes through it.
 */
export async function startPgBouncer(t, settings = {}, folder = scratchFolder(t)) {
  const { host, port, user, password } = new pg.Client(TEST_DATABASE_URL)
  const lines = Object.entries({
    listen_addr: '127.0.0.1',
    listen_port: await freePort(),
    unix_socket_dir: '',
    auth_type: 'any',
    pool_mode: 'transaction',
    default_pool_size: 4,
    ...(process.getuid() === 0 && { user: 'nobody' }),
    ...settings,
  }).map((pair) => pair.join(' = '))
  const target = `host=${host} port=${port} user=${user} ${password ? `password='${password}'` : ''}`
  const file = join(folder, 'pgbouncer.ini')
  writeFileSync(file, ['[databases]', `* = ${target}`, '[pgbouncer]', ...lines].join('\n'))
  chmodSync(folder, 0o755)

  const child = spawn('pgbouncer', [file], { env })
  const closed = once(child, 'close')
  t.teardown(() => child.kill('SIGKILL') && closed)
  let log = ''
  child.stderr.on('data', (text) => {
    log += text
  })
  const [, address] = await eventually(() => {
    if (child.exitCode !== null) throw new Error(log)
    return /listening on (\S+)\s/.exec(log)
  })
  return (url) => Object.assign(new URL(url), { host: address }).href
}
