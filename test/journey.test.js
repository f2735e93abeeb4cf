import { readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { CHECKOUT, SHELL_ENV, startServing } from './helpers/install.js'
import { assertJourney } from './helpers/journey.js'
import { scratchFolder } from './helpers/stores.js'
import t from './helpers/tap.js'

t.test('the command of `npm start` passes every kind of token, and loads every part', async (t) => {
  const { scripts } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json')))
  // In a folder of its own, so that a developer's .env is not read.
  const cwd = scratchFolder(t)
  symlinkSync(join(CHECKOUT, 'dist'), join(cwd, 'dist'))
  await assertJourney(t, (env) =>
    startServing(t, ['sh', '-c', scripts.start], { cwd, env: { PATH: SHELL_ENV.PATH, ...env } }),
  )
})
