import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { chromium } from 'playwright-core'
import t from 'tap'
import { build } from '../helpers/build.js'
import { nsidOf } from '../helpers/client.js'
import { now } from '../helpers/keys.js'

const executablePath =
  process.env.CHROMIUM ??
  process.env.PATH.split(delimiter)
    .flatMap((folder) =>
      ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)),
    )
    .find(existsSync)
if (!executablePath) throw new Error('Put chromium on PATH, or set CHROMIUM to its path')

t.setTimeout(300_000)
const { server, network, alice } = await build(t)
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

const field = page.getByLabel('Token', { exact: true })
const explanation = page.locator('#explanation')
const findMethod = (name) =>
  page.locator('.opblock', { has: page.locator(`[data-path$=".${name}"]`) })

async function openMethod(name) {
  const method = findMethod(name)
  const header = method.locator('.opblock-summary-control')
  if ((await header.getAttribute('aria-expanded')) !== 'true') await header.click()
  await method.getByRole('button', { name: 'Execute' }).waitFor()
  return method
}

/** Runs a method with the values that the page suggests. Returns the status and body that it shows. */
async function execute(name) {
  const method = await openMethod(name)
  const clear = method.getByRole('button', { name: 'Clear' })
  if (await clear.isVisible()) await clear.click()
  await method.getByRole('button', { name: 'Execute' }).click()
  const answer = method.locator('.live-responses-table .response')
  const status = Number(await answer.locator('.response-col_status').innerText())
  if (name === 'getImage') return { status }
  return { status, body: JSON.parse(await answer.locator('.highlight-code pre').innerText()) }
}

const readFailures = (scope) => scope.locator('li.failed').allTextContents()

t.test('a pasted token is explained, and nothing is sent', async (t) => {
  const create = await openMethod('create')
  const sent = requests.length
  await field.fill(alice.service(nsidOf('create')))
  t.match(await explanation.textContent(), new RegExp(`Service token.*${alice.did}.*works once`))
  t.equal(await page.getByRole('status').first().textContent(), 'Service token. No fault found.')
  t.match(await create.locator('.method-checks').textContent(), /^PassedMethod/)

  const hs256 = alice.oauth({}, { alg: 'HS256' })
  for (const [token, failure] of [
    [alice.service(nsidOf('create'), { aud: 'did:web:a.test' }), `aud=${network.audience}#coves_`],
    [alice.service(nsidOf('create'), { exp: now() - 60 }), /expired.*Fix: Get a new token/],
    [hs256, /PDS's own OAuth token.*Fix: .*atproto-proxy/],
    ['eyJ.half', /not a JWT/],
  ]) {
    await field.fill(token)
    for (const scope of [explanation, create]) {
      t.match(await readFailures(scope), { length: 1, 0: failure })
    }
  }

  await field.fill(alice.service(nsidOf('list')))
  t.match(await readFailures(create), [/Fix: .*lxm=social\.coves\.community\.create$/])
  t.strictSame(await readFailures(await openMethod('list')), [])
  await field.fill('')
  t.equal(await page.locator('.checks').count(), 0)
  t.strictSame(requests.slice(sent), [])
})

t.test("the countdown runs by the server's clock", async (t) => {
  const skewed = await browser.newPage()
  await skewed.clock.install({ time: Date.now() + 86_400_000 })
  await skewed.goto(server.url)
  await skewed.locator('.opblock').first().waitFor()
  await skewed.locator('#token').fill(alice.service(nsidOf('list'), { exp: now() + 630 }))
  t.match(await skewed.getByRole('timer').textContent(), /^Expires in 10 min \d+ s\.$/)
  await skewed.clock.fastForward(720_000)
  t.match(await skewed.getByRole('timer').textContent(), /^Expired 1 min \d+ s ago\.$/)
  t.match(await readFailures(skewed), [/It has expired/])
  await skewed.close()
})

t.test("a token's text stays text", async (t) => {
  const markup = '<img src=/injected onerror=alert(1)>'
  await field.fill(alice.oauth({ sub: markup, aud: markup, scope: markup }, { typ: markup }))
  t.match(await explanation.textContent(), markup)
  t.equal(await page.locator('img[src="/injected"]').count(), 0)
})

t.test('a community is created from the page, and the service token is then used up', async (t) => {
  await field.fill('')
  t.has(await execute('create'), { status: 401, body: { error: 'AuthenticationRequired' } })
  await field.fill(` Bearer ${alice.service(nsidOf('create'))} `)
  const { status, body } = await execute('create')
  t.equal(status, 200)
  const stored = await server.ok('get', undefined, { community: body.did })
  t.match(stored, { name: /^gardening-\w+$/, createdBy: alice.did })
  t.match(await readFailures(findMethod('create')), [/Single use/])
})

t.test('the other examples work from top to bottom', async (t) => {
  await field.fill(alice.oauth())
  const paths = await page
    .locator('[data-path]')
    .evaluateAll((all) => all.map((e) => e.dataset.path))
  const names = paths.map((path) => path.split('.').at(-1))
  t.strictSame([names[0], ...names.slice(-2)], ['create', 'delete', 'revoke'])
  for (const name of names.slice(1, -2)) t.has(await execute(name), { status: 200 }, name)
})

t.test('what cannot be undone asks first, and spares the other examples', async (t) => {
  const deletion = await openMethod('delete')
  await deletion.getByRole('button', { name: /^Create throwaway/ }).click()
  await deletion.getByText('Created.').waitFor()
  for (const [name, question] of [
    ['delete', /for good.*throwaway-/s],
    ['revoke', /^Revoke/],
  ]) {
    const questions = []
    const countCalls = () => requests.filter((url) => url.endsWith(name)).length
    page.once('dialog', (dialog) => questions.push(dialog.message()) && dialog.dismiss())
    await (await openMethod(name)).getByRole('button', { name: 'Execute' }).click()
    page.once('dialog', (dialog) => dialog.accept())
    t.has(await execute(name), { status: 200 }, name)
    t.match(questions, [question])
    t.equal(countCalls(), 1, 'the call that was not confirmed was not sent')
  }
  t.match((await server.ok('list')).communities, { length: 1, 0: { name: /^gardening/ } })
})

t.test('the keyboard alone can paste a token and call a method', async (t) => {
  await page.reload()
  await findMethod('create').waitFor()
  /** Presses Tab until the selector has the focus. Returns whether the user can see that it does. */
  async function tabTo(selector) {
    const focused = page.locator(`${selector}:focus`)
    for (let count = 0; count < 30 && !(await focused.count()); count++) {
      await page.keyboard.press('Tab')
    }
    return focused.evaluate((element) => {
      const { x, y, width, height } = element.getBoundingClientRect()
      const isUncovered = element.contains(document.elementFromPoint(x + width / 2, y + height / 2))
      return isUncovered && getComputedStyle(element).outlineStyle !== 'none'
    })
  }
  t.ok(await tabTo('#token'))
  await page.keyboard.insertText(alice.oauth())
  t.ok(await tabTo('.opblock-summary-control'))
  await page.keyboard.press('Enter')
  await page.getByRole('button', { name: 'Execute' }).waitFor()
  t.ok(await tabTo('.execute'))
  await page.keyboard.press('Enter')
  const status = page.locator('.live-responses-table .response .response-col_status')
  t.equal(await status.innerText(), '200', 'a second visit has a name of its own')
})

t.test('the page lists every method, and keeps to its own origin and policy', async (t) => {
  t.equal(await page.locator('.opblock').count(), (await server.send('/')).body.methods.length)
  t.strictSame(
    requests.filter((url) => new URL(url).origin !== server.url),
    [],
  )
  t.strictSame(faults, [])
})

t.test('on a phone, no name breaks inside a word, and nothing is cut off', async (t) => {
  await field.fill(alice.service('x'.repeat(300), { aud: `did:web:${'long'.repeat(30)}.test` }))
  await openMethod('delete')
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
