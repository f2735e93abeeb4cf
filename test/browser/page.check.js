import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { chromium } from 'playwright-core'
import t from 'tap'
import { build } from '../helpers/build.js'

const executablePath =
  process.env.CHROMIUM ??
  process.env.PATH.split(delimiter)
    .flatMap((folder) =>
      ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)),
    )
    .find(existsSync)
if (!executablePath) throw new Error('Put chromium on PATH, or set CHROMIUM to its path')

const { server, alice } = await build(t)
const args = ['--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1']
const browser = await chromium.launch({ executablePath, args })
t.teardown(() => browser.close())
const page = await browser.newPage()
const [requests, faults] = [[], []]
page.on('request', (request) => requests.push(request.url()))
page.on('pageerror', (error) => faults.push(error.message))
page.on(
  'console',
  (line) => /Content.Security.Policy/i.test(line.text()) && faults.push(line.text()),
)
await page.goto(server.url)

/** Runs a method with the values that the page suggests. Returns the status and body that it shows. */
async function execute(name) {
  const method = page.locator('.opblock', { has: page.locator(`[data-path$=".${name}"]`) })
  const button = method.getByRole('button', { name: 'Execute' })
  if (await button.isVisible()) await method.getByRole('button', { name: 'Clear' }).click()
  else await method.locator('.opblock-summary-control').click()
  await button.click()
  const answer = method.locator('.live-responses-table .response')
  const status = Number(await answer.locator('.response-col_status').innerText())
  return { status, body: JSON.parse(await answer.locator('.highlight-code pre').innerText()) }
}

t.test('a community is created from the page, with a pasted token', async (t) => {
  t.has(await execute('create'), { status: 401, body: { error: 'AuthenticationRequired' } })
  await page.getByLabel('Token', { exact: true }).fill(` Bearer ${alice.oauth()} `)
  const { status, body } = await execute('create')
  t.equal(status, 200)
  const stored = await server.ok('get', undefined, { community: body.did })
  t.has(stored, { name: 'gardening', createdBy: alice.did })
})

t.test('the suggested values of the other methods work', async (t) => {
  for (const name of ['update', 'subscribe', 'get', 'list', 'search', 'getSession']) {
    t.has(await execute(name), { status: 200 }, name)
  }
})

t.test('the page lists every method, and keeps to its own origin and policy', async (t) => {
  t.equal(await page.locator('.opblock').count(), (await server.send('/')).body.methods.length)
  t.strictSame(
    requests.filter((url) => !url.startsWith(`${server.url}/`)),
    [],
  )
  t.strictSame(faults, [])
})

t.test('on a phone, no name breaks inside a word, and nothing is cut off', async (t) => {
  for (const width of [320, 375, 412, 768]) {
    await page.setViewportSize({ width, height: 700 })
    const found = await page.evaluate(() => {
      const [broken, cutOff] = [[], []]
      const names = document.querySelectorAll('.opblock-summary-path, code:not(#methods *)')
      for (const name of names) {
        const { right } = name.closest('button, dd, p').getBoundingClientRect()
        const texts = document.createTreeWalker(name, NodeFilter.SHOW_TEXT)
        while (texts.nextNode()) {
          for (const { 0: word, index } of texts.currentNode.data.matchAll(/\w+/g)) {
            const range = new Range()
            range.setStart(texts.currentNode, index)
            range.setEnd(texts.currentNode, index + word.length)
            if (range.getClientRects().length > 1) broken.push(word)
            if (range.getBoundingClientRect().right > right + 1) cutOff.push(word)
          }
        }
      }
      return { broken, cutOff, width: document.documentElement.scrollWidth }
    })
    t.strictSame(found, { broken: [], cutOff: [], width }, `${width} pixels wide`)
  }
})
