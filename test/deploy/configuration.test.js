import { spawnSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { blockOf } from '../helpers/runbook.js'
import { scratchFolder } from '../helpers/stores.js'
import t from '../helpers/tap.js'

t.test('compose.yaml overrides only the settings that the docs name', async (t) => {
  const compose = readFileSync(new URL('../../compose.yaml', import.meta.url), 'utf8')
  const fixed = [...compose.matchAll(/^ {6}([A-Z_]+): (?!\$\{\1:)/gm)].map(([, name]) => name)
  t.strictSame(fixed, ['ENV', 'HOST', 'PORT', 'PGPASSWORD', 'POSTGRES_USER'])
})

const needsPromtool = { skip: spawnSync('promtool', ['--version']).error && 'install prometheus' }

t.test(
  "the docs' alerts fire for outages, not for strangers or restarts",
  needsPromtool,
  async (t) => {
    const answers = (route, status) => ({
      series: `coves_http_request_duration_seconds_count{route="${route}",status="${status}"}`,
      values: '0+100x20',
    })
    const redis = (up) => ({ series: 'coves_store_up{store="redis"}', values: `${up}+0x20` })
    const tests = [
      ['ServerErrors', answers('/xrpc/list', 503), [{}]],
      ['ServerErrors', answers('/xrpc/list', 500), [{}]],
      ['ServerErrors', answers('unknown', 501), []],
      ['ServerErrors', answers('/health', 503), []],
      ['StoreDown', redis(0), [{ exp_labels: { store: 'redis' } }]],
      ['StoreDown', redis(1), []],
    ].map(([alertname, series, exp_alerts]) => ({
      interval: '1m',
      input_series: [answers('/xrpc/list', 200), series],
      alert_rule_test: [{ eval_time: '15m', alertname, exp_alerts }],
    }))
    const cwd = scratchFolder(t)
    writeFileSync(join(cwd, 'rules.yml'), blockOf('operations', 'yaml'))
    writeFileSync(join(cwd, 'tests.yml'), JSON.stringify({ rule_files: ['rules.yml'], tests }))
    const run = spawnSync('promtool', ['test', 'rules', 'tests.yml'], { cwd, encoding: 'utf8' })
    t.has(run, { status: 0, stderr: '' })
  },
)
