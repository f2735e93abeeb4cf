import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { parse } from 'dotenv'
import { FIXES } from '#src/auth/reasons.js'
import { SETTINGS } from '#src/config/settings.js'
import { loadConfig } from '#src/config.js'
import { manifest } from '#src/manifest.js'
import { BODY_LIMITS } from '../dist/plugins/body.js'
import { SERVER_FIXES } from '../dist/plugins/server-auth.js'
import t from './helpers/tap.js'

const root = new URL('../', import.meta.url)
const read = (path) => readFileSync(new URL(path, root), 'utf8')

for (const [path, fixes] of [
  ['docs/guard/manual.md', FIXES],
  ['docs/server/troubleshooting.md', SERVER_FIXES],
]) {
  t.test(`${path} gives the same fixes as the check command`, async (t) => {
    const page = read(path).replaceAll('`', '').replace(/ +/g, ' ')
    for (const [reason, fix] of Object.entries(fixes)) {
      t.ok(page.includes(`| ${reason} | ${fix} |`), reason)
    }
  })
}

t.test('every setting is documented, and the examples load', async (t) => {
  const examples = parse(read('.env.example').replace(/^#(?=[A-Z_]+=)/gm, ''))
  const config = loadConfig({ ...examples, ENCRYPTION_KEY: Buffer.alloc(32).toString('base64') })
  t.strictSame(config.nearMisses, [])
  for (const name of SETTINGS) t.ok(read('docs/server/settings.md').includes(`\`${name}\``), name)
  t.strictSame(
    SETTINGS.filter((name) => !(name in examples)),
    ['NODE_ENV', 'APPVIEW_PORT'],
  )
})

t.test("the deployment page has this release's version and body limit", async (t) => {
  const page = read('docs/server/deployment.md')
  t.ok(page.includes(`${manifest.name}-${manifest.version}.tgz`))
  t.ok(page.includes(`admits bodies of ${BODY_LIMITS.profile / 2 ** 20} MiB`))
})

t.test('links lead somewhere', async (t) => {
  const pages = readdirSync(new URL('docs', root), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`)
  for (const page of ['README.md', ...pages]) {
    for (const [link, path, anchor] of read(page).matchAll(
      /\]\((?!https:)([^)#]*)(?:#(.+?))?\)/g,
    )) {
      const target = new URL(path, new URL(page, root))
      const headings = anchor && read(target).match(/(?<=^#+ ).+/gm)
      const slugs = headings?.map((text) =>
        text
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      )
      t.ok(anchor ? slugs.includes(anchor) : existsSync(target), `${page}: ${link}`)
    }
  }
})
