import { SECRETS, SETTINGS } from '#src/config/settings.js'
import { loadConfig } from '#src/config.js'
import t from '../helpers/tap.js'

const warnings = (names, value = 'hunter2') =>
  loadConfig(Object.fromEntries(names.map((name) => [name, value]))).nearMisses

t.test('a misspelt name gets a warning with the setting meant, and no value', async (t) => {
  for (const [name, meant] of Object.entries({
    AUTH_STRCT: 'AUTH_STRICT',
    COMMUNITY_CREATOR: 'COMMUNITY_CREATORS',
    COMUNITY_CREATOR: 'COMMUNITY_CREATORS',
    COMMUNITY_CREATORS_FILE: 'COMMUNITY_CREATORS',
    DATABSE_URL: 'DATABASE_URL',
    DATABASE_URI: 'DATABASE_URL',
    database_url: 'DATABASE_URL',
    DATABSE_URL_FILE: 'DATABASE_URL_FILE',
    ENCRYPTION_KEY_FLIE: 'ENCRYPTION_KEY_FILE',
    PREVIOUS_ENCRYPTION_KEY: 'ENCRYPTION_KEY_PREVIOUS',
    APP_VIEW_PUBLIC_URL: 'APPVIEW_PUBLIC_URL',
    RATE_LIMIT_CREATE: 'RATE_LIMIT_CREATES',
    LOGLEVEL: 'LOG_LEVEL',
    PSD_URL: 'PDS_URL',
    PDS_URLS: 'PDS_URL',
    PROT: 'PORT',
  })) {
    t.strictSame(warnings([name]), [
      `${name} is not a setting, and is ignored: did you mean ${meant}?`,
    ])
  }
})

t.test('any one letter left out of a longer name is noticed', async (t) => {
  const unnoticed = SETTINGS.filter((name) => name.length > 4)
    .flatMap((name) => [...name].map((_, at) => [name, name.slice(0, at) + name.slice(at + 1)]))
    .filter(([meant, name]) => !warnings([name])[0]?.endsWith(` ${meant}?`))
  t.strictSame(unnoticed, [['INSTANCE_DID', 'INSTANCE_ID']])
})

t.test("other software's variables get none", async (t) => {
  for (const [source, names] of Object.entries({
    'a shell': `HOME HOSTNAME HOSTTYPE HOSTS PATH PWD LANG TERM USER LOGNAME SHLVL _ BASH_ENV VENV
      VIRTUAL_ENV POST SORT PORTS HTTP_PROXY NO_PROXY SSH_AUTH_SOCK RUST_LOG`,
    npm: 'NODE NODE_OPTIONS NODE_PATH NODE_EXE NODE_DEBUG NODE_VERSION INIT_CWD npm_config_loglevel',
    CI: 'CI GITHUB_ENV CI_SERVER_URL CI_DATABASE_URL TEST_DATABASE_URL TEST_REDIS_URL ENV_FILE',
    Kubernetes: `KUBERNETES_PORT REDIS_PORT REDIS_SERVICE_HOST APPVIEW_SERVICE_HOST PDS_PORT
      APPVIEW_SERVICE_PORT APPVIEW_PORT_8081_TCP METRICS_PORT_9464_TCP_PORT PLC_DIRECTORY_PORT
      JETSTREAM_PORT DATABASE_PORT`,
    PostgreSQL:
      'PGHOST PGPORT PGDATABASE PGPASSWORD PGPASSFILE POSTGRES_PASSWORD_FILE DATABASE_SSL',
    hosts: `INSTANCE_ID INSTANCE_IP RDS_URL PDF_URL REDIS_TLS_URL REDIS_SSL METRICS_HOST PUBLIC_URL
      DATABASE_PUBLIC_URL AUTH_SECRET ENCRYPTION_KEY_ID ENCRYPTION_KEY_SIZE PORT_FILE`,
    Coves: `COMMUNITY_JETSTREAM_URL POST_JETSTREAM_URL JETSTREAM_FEEDS SKIP_DID_WEB_VERIFICATION
      OAUTH_CLIENT_ID OAUTH_SEAL_SECRET CURSOR_SECRET PDS_JWT_SECRET HS256_ISSUERS PDS_HOSTNAME
      PDS_DID_PLC_URL PDS_INSTANCE_PASSWORD IDENTITY_PLC_URL IS_DEV_ENV LOG_ENABLED`,
  })) {
    t.strictSame(warnings(names.split(/\s+/)), [], source)
  }
  t.strictSame(warnings(['APP_VIEW_PORT', 'METRIC_PORT'], 'tcp://10.0.0.1:80'), [])
  t.strictSame(warnings([...SETTINGS, ...SECRETS.map((name) => `${name}_FILE`), 'PROT'], ''), [])
})
