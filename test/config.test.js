import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { readEnvironment } from '#src/config/env-file.js'
import { loadConfig } from '#src/config.js'
import { scratchFolder } from './helpers/stores.js'

t.test('no setting is required', async (t) => {
  t.has(loadConfig({}), {
    port: 8081,
    host: 'localhost',
    publicUrl: 'http://localhost:8081',
    instanceDid: 'did:web:localhost%3A8081',
    instanceDomain: 'localhost',
    database: { dialect: 'sqlite', path: 'data/coves.sqlite' },
    auth: { skipVerify: false, strict: false, allowPrivateNetwork: false },
    rateLimits: { reads: 3000, writes: 120, creates: 10, authFailures: 300 },
  })
  t.strictSame(loadConfig({ PORT: '', AUTH_STRICT: ' ', COMMUNITY_CREATORS: '' }), loadConfig({}))
})

t.test('defaults follow the port and the public URL', async (t) => {
  t.equal(loadConfig({ APPVIEW_PORT: '9000' }).publicUrl, 'http://localhost:9000')
  t.equal(loadConfig({ APPVIEW_PORT: '9000', PORT: '9001' }).port, 9001)
  t.has(loadConfig({ APPVIEW_PUBLIC_URL: 'https://Coves.Social/' }), {
    publicUrl: 'https://coves.social',
    instanceDid: 'did:web:coves.social',
    instanceDomain: 'coves.social',
  })
})

t.test('a bad value is named, and never shown', async (t) => {
  for (const [name, value, others] of [
    ['PORT', '80a'],
    ['PORT', '65536'],
    ['HOST', 'http://localhost'],
    ['APPVIEW_PUBLIC_URL', 'api.coves.test'],
    ['APPVIEW_PUBLIC_URL', 'https://coves.test/api'],
    ['INSTANCE_DID', 'coves.test'],
    ['INSTANCE_DOMAIN', 'https://coves.test'],
    ['DATABASE_URL', 'mysql://user:hunter2@localhost'],
    ['REDIS_URL', 'localhost:6379'],
    ['AUTH_SKIP_VERIFY', 'yes'],
    ['AUTH_SKIP_VERIFY', 'True', { NODE_ENV: 'production' }],
    ['AUTH_SKIP_VERIFY', '1', { ENV: 'Production' }],
    ['AUTH_CREDENTIALS', 'oauth,cookie'],
    ['AUTH_TRUSTED_ISSUERS', 'https://a.test,b.test'],
    ['COMMUNITY_CREATORS', ',,'],
    ['RATE_LIMIT_READS', '-1'],
    ['TRUST_PROXY', 'nginx'],
    ['ENCRYPTION_KEY', 'c2hvcnQ='],
    ['ENCRYPTION_KEY', '', { PDS_URL: 'https://pds.test' }],
    ['METRICS_PORT', '8081'],
    ['LOG_LEVEL', 'loud'],
  ]) {
    const { message } = t.throws(() => loadConfig({ [name]: value, ...others }))
    t.match(message, new RegExp(`^${name} [^\n]+$`))
    if (value) t.notOk(message.includes(value), message)
  }
})

t.test('.env', async (t) => {
  const path = join(scratchFolder(t), '.env')
  const read = (content, env = {}) => {
    writeFileSync(path, content)
    return readEnvironment(env, path)
  }
  const text = '\ufeff# Settings\r\nexport PORT = "9000"\r\n\r\nLOG_LEVEL=warn # quiet\r\n'
  for (const encoding of ['utf8', 'utf16le']) {
    t.strictSame(read(Buffer.from(text, encoding)), { PORT: '9000', LOG_LEVEL: 'warn' })
  }
  t.strictSame(read(text, { PORT: '9001', LOG_LEVEL: '' }), { PORT: '9001', LOG_LEVEL: 'warn' })
  t.throws(() => read('PORT=9000\nAUTH_STRICT true\n'), /line 2 must be NAME=value/)
})
