import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { mergeEnvironmentWithEnvFile } from '#src/config/environment.js'
import { SECRETS } from '#src/config/settings.js'
import { loadConfig } from '#src/config.js'
import { scratchFolder } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const folder = scratchFolder(t)
const key = (byte) => Buffer.alloc(32, byte).toString('base64')

function file(content, name = 'secret') {
  writeFileSync(join(folder, name), content)
  return join(folder, name)
}
const read = (content, env = {}) => mergeEnvironmentWithEnvFile(env, file(content, '.env'))

t.test('.env', async (t) => {
  const text = '\ufeff# Settings\r\nexport PORT = "9000"\r\n\r\nLOG_LEVEL=warn # quiet\r\n'
  for (const encoding of ['utf8', 'utf16le']) {
    t.strictSame(read(Buffer.from(text, encoding)), { PORT: '9000', LOG_LEVEL: 'warn' })
  }
  t.strictSame(read(text, { PORT: '9001', LOG_LEVEL: '' }), { PORT: '9001', LOG_LEVEL: 'warn' })
  t.throws(() => read('PORT=9000\nAUTH_STRICT true\n'), /line 2 must be NAME=value/)
})

t.test(
  "the environment wins in either form of a secret, but Kubernetes' ports do not",
  async (t) => {
    t.strictSame(read('REDIS_URL=a', { REDIS_URL_FILE: 'b' }), { REDIS_URL_FILE: 'b' })
    t.strictSame(read('REDIS_URL_FILE=a', { REDIS_URL: 'b' }), { REDIS_URL: 'b' })
    t.strictSame(read('APPVIEW_PORT=1', { APPVIEW_PORT: 'tcp://10.0.0.1:80' }), {
      APPVIEW_PORT: '1',
    })
  },
)

t.test('each secret can come from a file, however it was saved', async (t) => {
  const env = {
    PDS_URL: 'https://pds.test',
    DATABASE_URL: 'postgres://coves:hunter2@db.test/coves',
    REDIS_URL: 'redis://:hunter2@redis.test',
    JETSTREAM_URL: 'wss://jetstream.test/subscribe?key=hunter2',
    PDS_ADMIN_PASSWORD: '"pä ss#word"',
    ENCRYPTION_KEY: key(1),
    ENCRYPTION_KEY_PREVIOUS: `${key(2)},${key(3)}`,
  }
  for (const name of SECRETS) {
    for (const content of [`${env[name]}\n`, Buffer.from(`\ufeff${env[name]}\r\n`, 'utf16le')]) {
      const fromFile = { ...env, [name]: '', [`${name}_FILE`]: file(content) }
      t.strictSame(loadConfig(fromFile), loadConfig(env), name)
    }
  }
  const { previousKeys } = loadConfig({
    ENCRYPTION_KEY_PREVIOUS_FILE: file(`${key(2)}\r\n${key(3)}\r\n`),
  })
  t.strictSame(previousKeys, loadConfig(env).previousKeys, 'keys on lines of their own')
})

t.test('a bad file is named by its setting, and neither it nor its path is shown', async (t) => {
  for (const [problem, path] of [
    ['cannot be read: ENOENT', 'redis://:hunter2@redis.test'],
    ['cannot be read: EISDIR', folder],
    ['empty', file('\n', 'empty')],
    ['one line', file('redis://a.test\nhunter2', 'lines')],
    ['the value alone', file('REDIS_URL=redis://:hunter2@a.test', 'named')],
    ['UTF-8', file(Buffer.from('hunter2ä', 'latin1'), 'latin')],
    ['must be a redis://', file('hunter2', 'wrong')],
  ]) {
    const { message } = t.throws(() => loadConfig({ REDIS_URL_FILE: path }))
    t.match(message, new RegExp(`^REDIS_URL_FILE.*${problem}`))
    t.notMatch(message, /hunter2|coves-test/)
  }
})

t.test('a value wins over its file, which is not read, with a warning', async (t) => {
  for (const path of [file('redis://a.test'), join(folder, 'missing')]) {
    const config = loadConfig({ REDIS_URL: 'redis://:hunter2@b.test', REDIS_URL_FILE: path })
    t.equal(config.redisUrl, 'redis://:hunter2@b.test')
    t.strictSame(config.nearMisses, ['REDIS_URL_FILE is ignored, since REDIS_URL is set too'])
  }
})
