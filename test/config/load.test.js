import { loadConfig } from '#src/config.js'
import t from '../helpers/tap.js'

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

t.test('a default that will not do says so', async (t) => {
  t.throws(() => loadConfig({ APPVIEW_PUBLIC_URL: 'http://[::1]' }), {
    message: /^INSTANCE_DID must be set, since its default .+ is not a DID/,
  })
})

t.test("Kubernetes' addresses of Services are not ports", async (t) => {
  const env = { APPVIEW_PORT: 'tcp://10.0.0.1:80', METRICS_PORT: 'udp://[fd00::1]:8125' }
  t.strictSame(loadConfig(env), loadConfig({}))
})

t.test('a stream has one spelling', async (t) => {
  const method = '/xrpc/com.atproto.sync.subscribeRepos'
  for (const url of ['wss://Relay.test/', 'https://relay.test', `wss://relay.test${method}`]) {
    t.equal(loadConfig({ FIREHOSE_URL: url }).network.firehoseUrl, 'wss://relay.test')
  }
  for (const [url, expected] of [
    ['http://jet.test:6008', 'ws://jet.test:6008/'],
    ['ws://jet.test:6008/subscribe', 'ws://jet.test:6008/subscribe'],
  ]) {
    t.equal(loadConfig({ JETSTREAM_URL: url }).network.jetstreamUrl, expected)
  }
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
    ['AUTH_SKIP_VERIFY', '1', { ENV: 'prod' }],
    ['AUTH_SKIP_VERIFY', '1', { NODE_ENV: 'PROD', ENV: 'test' }],
    ['AUTH_CREDENTIALS', 'oauth,cookie'],
    ['AUTH_TRUSTED_ISSUERS', 'https://a.test,b.test'],
    ['COMMUNITY_CREATORS', ',,'],
    ['RATE_LIMIT_READS', '-1'],
    ['TRUST_PROXY', 'nginx'],
    ['ENCRYPTION_KEY', 'c2hvcnQ='],
    ['ENCRYPTION_KEY', '', { PDS_URL: 'https://pds.test' }],
    ['ENCRYPTION_KEY_PREVIOUS', 'c2hvcnQ='],
    ['FIREHOSE_URL', 'relay.test'],
    ['FIREHOSE_URL', 'wss://jetstream.test/subscribe'],
    ['JETSTREAM_URL', 'wss://user:hunter2@jetstream.test'],
    ['SHUTDOWN_DELAY_MS', '5s'],
    ['HANDLE_RESOLVER_URL', 'wss://pds.test'],
    ['METRICS_PORT', '8081'],
    ['LOG_LEVEL', 'loud'],
  ]) {
    const { message } = t.throws(() => loadConfig({ [name]: value, ...others }))
    t.match(message, new RegExp(`^${name} [^\n]+$`))
    if (value) t.notOk(message.includes(value), message)
  }
})

t.test('of two streams, the one that is verified is followed', async (t) => {
  const config = loadConfig({ JETSTREAM_URL: 'wss://jet.test', FIREHOSE_URL: 'wss://relay.test' })
  t.has(config.network, { firehoseUrl: 'wss://relay.test', jetstreamUrl: undefined })
  t.strictSame(config.nearMisses, ['JETSTREAM_URL is ignored, since FIREHOSE_URL is set too'])
})
